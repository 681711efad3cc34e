"""Coordinates, dates and projections: `Grid`, and the way from labelled data to a lattice."""
