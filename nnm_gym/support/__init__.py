"""Helpers that import nothing else of the package: checks, files, workers and the like."""
