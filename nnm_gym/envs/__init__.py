"""The task, and the single and vector environments that pose it."""
