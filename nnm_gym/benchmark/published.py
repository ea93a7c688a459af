from nnm_gym.benchmark.folder import ARCHIVE

__all__ = ["ARCHIVE"]
