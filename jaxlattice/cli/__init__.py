"""The `jaxlattice` command: its flags, its inputs and its output."""
