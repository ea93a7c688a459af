"""Helpers that depend on no other part of the package, such as input checks and worker pools."""
