"""What an estimator may ask of a field, whether that is in memory or in tiles."""
