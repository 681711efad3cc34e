"""Whittle's sums over frequencies, with their starting values and their standard errors."""
