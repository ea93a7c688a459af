from nnm_gym.controllers.learned.fvi import BANG_BANG, LookAhead, held_steps  # noqa
