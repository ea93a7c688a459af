from nnm_gym.controllers.learned import fvi
from nnm_gym.controllers.learned.fvi import CAUGHT  # noqa


def mark_caught(c, catch, which, *batch):
    fvi.mark_caught(c, catch, *batch)
