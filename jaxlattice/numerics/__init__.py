"""Tracing and small dense algebra that know nothing of lattices."""
