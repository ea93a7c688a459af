"""System identification: fit a pendulum and its rig (sensors and drives) to recordings."""

from nnm_gym.identification.excitation import excitation
from nnm_gym.identification.fitting import fit, prediction_error
from nnm_gym.identification.reading import read
from nnm_gym.identification.recording import Recording
from nnm_gym.identification.result import Fit

__all__ = ["Fit", "Recording", "excitation", "fit", "prediction_error", "read"]
