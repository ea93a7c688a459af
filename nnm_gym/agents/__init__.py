"""Turn agents into policies, and play their episodes. No other folder knows an agent's kind.

An agent either acts as it would in its owner's evaluation loop, or is refused before the run.
"""
