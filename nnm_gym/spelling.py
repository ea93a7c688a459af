"""How a torque limit is spelt in messages, on the command line, and in file names."""

import numpy as np
from numpy.typing import ArrayLike

from nnm_gym.physics.pendulum import Pendulum


def limit_text(limit: ArrayLike, between: str = ":") -> str:
    """A limit as the command line takes it: "0.5", or "0.5:0.2" for an unequal pair."""
    return between.join(dict.fromkeys(f"{x:.10g}" for x in np.ravel(limit)))


def file_name(kind: str, limit: ArrayLike) -> str:
    """The name of a plan or an agent, such as plan-0.5.npz."""
    return f"{kind}-{limit_text(limit, '_')}.npz"


def flags(pendulum: Pendulum, limit: ArrayLike) -> str:
    """The flags that ask a command for this pendulum and this limit."""
    own = "" if pendulum.frictionless() == Pendulum() else " --pendulum FILE"
    return f"--torque-limit {limit_text(limit)}{own}"
