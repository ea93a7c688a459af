from nnm_gym.planning.plan import known_plans  # noqa
