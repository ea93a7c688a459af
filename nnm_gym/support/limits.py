"""The largest sizes that are taken. They lie far above real use, and catch a slip of the finger
before it takes all the memory or claims a folder."""

from nnm_gym.support.checks import InputError

SEEDS = 1_000_000  # episodes in a cell or a dataset; the seeds of validation start there
EPISODES = 20_000_000  # in a run of the benchmark, whose summary takes 100 bytes for each
EPISODE_STEPS = 20_000_000  # an episode's record takes 100 bytes a step
FRAME_SKIP = 1_000_000
SUB_ENVS = 4_194_304  # each takes about 2 kB
PIXELS = 16_384  # in a frame's width or height
WORKERS = 4096
TRAINING_STEPS = 10**12


def require_at_most(name: str, value: int, most: int) -> int:
    if value > most:
        raise InputError(f"{name} must be at most {most:,}, got {value:,}")
    return value
