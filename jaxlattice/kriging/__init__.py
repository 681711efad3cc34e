"""Prediction from a known spectrum: kriging, forecasts, conditional draws, cross-validation.

`methods.py` is the one interface to the three solvers: direct, iterative and by patches. Each
kriges the field and the trend's regressors about zero, and `trend.py` then corrects for the trend.
"""
