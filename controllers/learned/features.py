"""The inputs of the trained networks: functions of one observation and the env's settings.

Stored agents name these features, so they must never change. Other ones need a new name.
"""

import numpy as np
from numpy.typing import ArrayLike

from nnm_gym.physics.dynamics import kinetic_energy, mass_entries, potential_energy
from nnm_gym.physics.jit import compiled
from nnm_gym.physics.linear import linear_modes, unstable_coordinates
from nnm_gym.physics.pendulum import Coefficients, Pendulum
from nnm_gym.support.checks import Array

# Fraction of E_max. It is about 0.6 rad from upright, beyond which the linearisation is poor.
_NEAR_TOP = 0.1


class Features:
    """The angles, the speeds, the energy error on two scales, and the fall coordinates."""

    NAME = "swing-up-1"
    # The sign of each feature under the mirror symmetry x → −x.
    MIRROR = np.array([1.0] * 6 + [-1.0] * 11)

    def __init__(self, pendulum: Pendulum, torque_limit: ArrayLike) -> None:
        self._c, self._top = pendulum.coefficients, pendulum.max_energy
        self._rate = linear_modes(pendulum).frequencies[0]
        self._fall = unstable_coordinates(pendulum, torque_limit)
        self._radian_of_work = float(np.asarray(torque_limit).mean())

    def __call__(self, observations: Array) -> Array:
        """Map observations (..., 6) to features (..., 17), each of order one."""
        cos1, sin1, cos2, sin2, v1, v2 = np.moveaxis(observations, -1, 0)
        cos12, sin12 = cos1 * cos2 - sin1 * sin2, sin1 * cos2 + cos1 * sin2
        trig = cos1, sin1, cos2, sin2
        lack = self._top - potential_energy(self._c, trig)
        kinetic = kinetic_energy(self._c, trig, v1, v2)
        surplus = (kinetic - lack) / self._radian_of_work
        nearness = 1 / (1 + ((lack + kinetic) / (_NEAR_TOP * self._top)) ** 2)  # 1 at rest upright
        slow, fast = np.tensordot(self._fall, np.array([-sin1, sin1 - sin12, v1, v2]), 1)
        v1, v2 = v1 / self._rate, v2 / self._rate
        even = [cos1, cos2, cos12, surplus * self._radian_of_work / self._top * 2]
        even += [np.arcsinh(2 * surplus) / 2, nearness]
        odd = [sin1, sin2, sin12, v1 / 2, (v1 + v2) / 3, np.tanh(4 * v1), np.tanh(4 * v2)]
        odd += [nearness * np.arcsinh(slow), nearness * np.arcsinh(fast)]
        odd += [nearness * np.tanh(3 * slow), nearness * np.tanh(3 * fast)]
        return np.stack(even + odd, axis=-1)


class MomentumFeatures:
    """Features like those of `Features`, plus the generalised momenta and their products.

    A torque changes the momenta directly, so they show best what an action can do.

    Attributes:
        climb: Roughly the shortest time in which the motors can supply E_max, in s.
        horizon: The time constant of a learner's discounting, in s. It covers a few swings, plus a
            fraction of `climb`.
    """

    NAME = "swing-up-2"
    MIRROR = np.array([1.0] * 9 + [-1.0] * 13)
    # The indices of some features. At full power √E grows at a constant rate, so the magnitude of
    # ROOT_ERROR, times `climb`, is the time still needed to reach E_max.
    ROOT_ERROR, NEARNESS, SLOW, FAST, FINE = 3, 5, 18, 19, slice(20, 22)

    def __init__(self, pendulum: Pendulum, torque_limit: ArrayLike) -> None:
        slow, fast = linear_modes(pendulum).frequencies.tolist()
        top, work = pendulum.max_energy, float(np.asarray(torque_limit).mean())
        self.climb = top / (fast * work)
        self.horizon = 13 / fast + 0.22 * self.climb
        fall = unstable_coordinates(pendulum, torque_limit)
        self._scales = pendulum.coefficients, top, slow, fall, work

    def __call__(self, observations: Array) -> Array:
        """Map observations (..., 6) to features (..., 22), each of order one."""
        rows = np.ascontiguousarray(observations, float).reshape(-1, 6)
        return _momentum_features(*self._scales, rows).reshape(*observations.shape[:-1], -1)


def _squashed(x: float) -> float:
    """Like tanh, at a tenth of the cost."""
    return x / np.sqrt(1 + x * x)


def _compressed(x: float) -> float:
    """asinh, by a formula that is faster than the library's and precise enough for a network."""
    return np.copysign(np.log(abs(x) + np.sqrt(1 + x * x)), x)


@compiled
def _momentum_features(
    c: Coefficients, top: float, rate: float, fall: Array, work: float, observations: Array
) -> Array:
    """`top` is E_max, `rate` the slow mode's frequency, and `work` the mean limit times 1 rad."""
    features = np.empty((len(observations), 22))
    shoulder, _, elbow = mass_entries(c, 0.0)
    for i in range(len(observations)):
        cos1, sin1, cos2, sin2, v1, v2 = observations[i]
        trig = cos1, sin1, cos2, sin2
        cos12, sin12 = cos1 * cos2 - sin1 * sin2, sin1 * cos2 + cos1 * sin2
        lack, kinetic = top - potential_energy(c, trig), kinetic_energy(c, trig, v1, v2)
        near = 1 / (1 + ((lack + kinetic) / (_NEAR_TOP * top)) ** 2)
        slow = fall[0, 0] * -sin1 + fall[0, 1] * (sin1 - sin12) + fall[0, 2] * v1 + fall[0, 3] * v2
        fast = fall[1, 0] * -sin1 + fall[1, 1] * (sin1 - sin12) + fall[1, 2] * v1 + fall[1, 3] * v2
        m11, m12, m22 = mass_entries(c, cos2)
        p1 = (m11 * v1 + m12 * v2) / np.sqrt(top * shoulder)
        p2 = (m12 * v1 + m22 * v2) / np.sqrt(top * elbow)
        root_error = np.sqrt(max(1 + (kinetic - lack) / top, 0.0)) - 1
        surplus, v1, v2 = (kinetic - lack) / work, v1 / rate, v2 / rate
        even = cos1, cos2, cos12, root_error, _compressed(2 * surplus) / 2, near
        products = p1 * p1, p1 * p2, p2 * p2
        odd = sin1, sin2, sin12, v1 / 2, (v1 + v2) / 3, _squashed(4 * v1), _squashed(4 * v2), p1, p2
        coarse = near * _compressed(slow), near * _compressed(fast)
        fine = near * _squashed(3 * slow), near * _squashed(3 * fast)
        for k, feature in enumerate(even + products + odd + coarse + fine):
            features[i, k] = feature
    return features


FEATURES: dict[str, type[Features | MomentumFeatures]] = {
    kind.NAME: kind for kind in (Features, MomentumFeatures)
}
