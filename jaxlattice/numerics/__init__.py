"""What knows nothing of lattices: arrays, tracing, compiling, dense algebra, text and files."""
