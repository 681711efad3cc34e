"""A file for each estimator, which reads like its paper, beside helpers that only it uses."""
