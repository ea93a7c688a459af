"""Playing episodes: one at a time on MuJoCo, or all of a cell at once on the numba back end."""
