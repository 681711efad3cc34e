"""Taking a field in: checks, lags, frequency grids, tapers and trends."""
