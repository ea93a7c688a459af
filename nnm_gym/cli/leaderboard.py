from nnm_gym.cli.results import EXAMPLES, leaderboard

__all__ = ["leaderboard"]
EXAMPLE = EXAMPLES["leaderboard"]
