"""Sample statistics and nonparametric spectra."""
