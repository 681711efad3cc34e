"""What the estimators share: one loop, starts, one derivative rule, errors and one `Fit`."""
