"""The `jaxlattice` command."""
