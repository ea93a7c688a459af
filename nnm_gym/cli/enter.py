from nnm_gym.cli.results import EXAMPLES, enter

__all__ = ["enter"]
EXAMPLE = EXAMPLES["enter"]
