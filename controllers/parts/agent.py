from nnm_gym.controllers.learned.agent import MIRROR, RAW, SHOULDER_SPEED, Agent, prior_logit  # noqa
