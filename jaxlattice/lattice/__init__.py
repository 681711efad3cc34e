"""Fields, and the geometry of their lattice: lags, frequencies, tapers, stencils and boxes."""
