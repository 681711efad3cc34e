"""Filling gaps: by recursion, by kriging and by conditional simulation."""
