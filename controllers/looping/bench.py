from nnm_gym.hardware.bench import Bench as Bench
