"""Record what a controller does: one episode to look at, or many episodes as a dataset."""
