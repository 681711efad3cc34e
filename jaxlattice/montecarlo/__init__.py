"""Batched replications and their summaries."""
