"""Sample statistics, nonparametric spectra, and the factorisation of a spectrum."""
