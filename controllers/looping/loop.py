from nnm_gym.hardware.loop import Loop as Loop
