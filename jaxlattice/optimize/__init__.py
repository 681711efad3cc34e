"""Minimising an objective: the optax transformation, the one loop, and the implicit derivative."""
