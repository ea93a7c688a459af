"""Keeping what a controller does: one episode to look at, or many as a dataset."""
