"""Estimators, and the loop, derivative rule and result type that they share."""
