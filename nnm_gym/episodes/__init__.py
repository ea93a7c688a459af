"""Check an entrant on a task, and play and measure its episodes."""
