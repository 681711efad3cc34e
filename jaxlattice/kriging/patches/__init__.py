"""The solver by patches. It runs on the host, in float64, since its sizes depend on the mask."""
