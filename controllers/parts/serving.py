from nnm_gym.controllers.learned.policies import METHODS, MODEL_FREE, SEEDS_FOLDER, TRAINING_SEEDS, ranking_key  # noqa
