"""The swing-up task, and the single, vector and JAX environments that implement it."""
