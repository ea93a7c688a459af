from nnm_gym.estimation.regression import OnlineFit as OnlineFit
