"""Prediction from a known spectrum: kriging, forecasts, conditional draws, cross-validation."""
