from nnm_gym.controllers.learned.features import FEATURES, Features, MomentumFeatures  # noqa
