"""Figures and video. They take arrays, and none touches pyplot's global state."""
