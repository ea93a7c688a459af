"""Run episodes, one at a time or in batches."""
