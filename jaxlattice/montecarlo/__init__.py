"""Batched replications: devices, checkpoints, and the `Study` that summarises them."""
