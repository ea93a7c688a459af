from nnm_gym.physics.linear import GOAL  # noqa
