from nnm_gym.cli.results import EXAMPLES, report

__all__ = ["report"]
EXAMPLE = EXAMPLES["report"]
