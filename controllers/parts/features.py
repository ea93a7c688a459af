"""The inputs of the trained networks: functions of one observation and the env's settings.

Stored agents name these features, so they must never change. Other ones need a new name.
"""

import numpy as np
from numpy.typing import ArrayLike

from nnm_gym.checks import Array
from nnm_gym.physics.dynamics import kinetic_energy, potential_energy
from nnm_gym.physics.linear import linear_modes
from nnm_gym.physics.pendulum import Pendulum
from nnm_gym.physics.upright import fall_coordinates

_NEAR_TOP = 0.1  # of E_max; about 0.6 rad, past which the linearised fall means little


class Features:
    """Angles, speeds and the energy error on coarse and fine scales, and the way it would fall."""

    NAME = "swing-up-1"
    # The sign that each takes in the mirror image, x → −x.
    MIRROR = np.array([1.0] * 6 + [-1.0] * 11)

    def __init__(self, pendulum: Pendulum, torque_limit: ArrayLike) -> None:
        self._c, self._top = pendulum.coefficients, pendulum.max_energy
        self._rate = linear_modes(pendulum).frequencies[0]
        self._fall = fall_coordinates(pendulum, torque_limit)
        self._radian_of_work = float(np.asarray(torque_limit).mean())

    def __call__(self, observations: Array) -> Array:
        """(..., 6) in, (..., 17) out, each of order one."""
        cos1, sin1, cos2, sin2, v1, v2 = np.moveaxis(observations, -1, 0)
        cos12, sin12 = cos1 * cos2 - sin1 * sin2, sin1 * cos2 + cos1 * sin2
        surplus, nearness, slow, fast = self.landmarks(observations)
        v1, v2 = v1 / self._rate, v2 / self._rate
        even = [cos1, cos2, cos12, surplus * self._radian_of_work / self._top * 2]
        even += [np.arcsinh(2 * surplus) / 2, nearness]
        odd = [sin1, sin2, sin12, v1 / 2, (v1 + v2) / 3, np.tanh(4 * v1), np.tanh(4 * v2)]
        odd += [nearness * np.arcsinh(slow), nearness * np.arcsinh(fast)]
        odd += [nearness * np.tanh(3 * slow), nearness * np.tanh(3 * fast)]
        return np.stack(even + odd, axis=-1)

    def landmarks(self, observations: Array) -> tuple[Array, Array, Array, Array]:
        """Where a state stands: its surplus, its nearness, and its slow and fast fall coordinates.

        The surplus is E − E_max in radians of full torque. Nearness falls from 1 at rest upright.
        """
        cos1, sin1, cos2, sin2, v1, v2 = np.moveaxis(observations, -1, 0)
        trig = cos1, sin1, cos2, sin2
        lack = self._top - potential_energy(self._c, trig)
        kinetic = kinetic_energy(self._c, trig, v1, v2)
        nearness = 1 / (1 + ((lack + kinetic) / (_NEAR_TOP * self._top)) ** 2)
        lean1, lean2 = -sin1, -(sin1 * cos2 + cos1 * sin2)
        slow, fast = np.tensordot(self._fall, np.array([lean1, lean2 - lean1, v1, v2]), 1)
        return (kinetic - lack) / self._radian_of_work, nearness, slow, fast
