import numpy as np
import pytest
from helpers import LAB, record

from nnm_gym import identification


@pytest.fixture(scope="session")
def log():
    """Rows of time, angles, torques and speeds: 12 s behind the encoder rig."""
    torques = identification.excitation(0.6, 12, pendulum=LAB)
    return np.column_stack([np.arange(600) * 0.02, record(LAB, torques, "encoder")])
