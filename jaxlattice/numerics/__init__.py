"""Support that knows nothing of lattices: tracing, dense algebra, text and files."""
