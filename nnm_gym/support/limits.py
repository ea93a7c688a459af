"""Upper bounds on the sizes that a user can ask for.

They are far above real use. They catch a typing mistake before it uses all the memory or ties a
results folder to the wrong settings.
"""

from nnm_gym.support.checks import InputError

SEEDS = 1_000_000  # episodes in a benchmark cell or a dataset; validation seeds start here
EPISODES = 2_000_000  # in one benchmark run; each takes 1.5 kB of memory
EPISODE_STEPS = 20_000_000  # an episode's record takes 100 bytes per step
FRAME_SKIP = 1_000_000
SUB_ENVS = 4_194_304  # each takes about 2 kB
LINKS = 10  # of a chain
PIXELS = 16_384  # in a frame's width or height
WORKERS = 4096
TRAINING_STEPS = 10**12


def require_at_most(name: str, value: int, most: int) -> int:
    if value > most:
        raise InputError(f"{name} must be at most {most:,}, got {value:,}")
    return value
