"""Trained networks, and the controllers that run them."""
