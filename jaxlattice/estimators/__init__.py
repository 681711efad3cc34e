"""A file for each estimator, which reads like its paper."""
