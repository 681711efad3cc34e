"""The exact Gaussian likelihood, and Vecchia's with its orderings and patterns of neighbours."""
