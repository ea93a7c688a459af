"""A simulated pendulum with the faults of real hardware, to try a control loop on."""

import math
from collections import deque
from typing import Any

import gymnasium as gym
import numpy as np
from numpy.typing import ArrayLike

from nnm_gym import ENV_ID
from nnm_gym.hardware.loop import Loop
from nnm_gym.physics.dynamics import mass_matrix, quantised
from nnm_gym.physics.model import JOINTS
from nnm_gym.physics.parameters import PendulumLike
from nnm_gym.physics.pendulum import TIMESTEP
from nnm_gym.physics.rig import RigLike, as_real_rig
from nnm_gym.support.checks import Array, InputError, numbers, one_of, positive, whole

_ANY_TORQUE = 1e4  # N·m; the bench's motors give whatever the loop asks for


class Bench:
    """A pendulum on MuJoCo, behind a rig and with some faults. It starts near hanging.

    Args:
        pendulum: The true pendulum, which may differ from the loop's model.
        rig: The sensors and drives, with the way of counting that it may state.
        jitter: Each reading and the torque that follows it come up to this many s early or late.
        lost: The fraction of the readings that are lost.
        wrong: The fraction of the readings that are random angles.
        zeros: What is added to the two readings, in rad.
        reversed_motor: "shoulder" or "elbow", if that motor is wired backwards.
        frozen_encoder: "shoulder" or "elbow", if that reading stops changing at `frozen_from`.
        frozen_from: That time, in s.
        pushes: The largest impulse of the pushes on each joint, in N·m·s. One comes each second, on
            average.
        seed: The seed of the start and of all noise.

    Attributes:
        time: The time since the start, in s.
        info: The env's `info`, with "is_success" and "swing_up_time".
    """

    def __init__(
        self,
        pendulum: PendulumLike = None,
        rig: RigLike = "encoder",
        *,
        jitter: float = 0.0,
        lost: float = 0.0,
        wrong: float = 0.0,
        zeros: ArrayLike = (0.0, 0.0),
        reversed_motor: str | None = None,
        frozen_encoder: str | None = None,
        frozen_from: float = 2.0,
        pushes: float = 0.0,
        seed: int = 0,
    ) -> None:
        one_of("reversed_motor", reversed_motor, (None, *JOINTS))
        one_of("frozen_encoder", frozen_encoder, (None, *JOINTS))
        self._rig = as_real_rig(rig)
        self._jitter = positive("jitter", jitter, or_zero=True)
        self._lost, self._wrong = _fraction("lost", lost), _fraction("wrong", wrong)
        self._zeros = numbers("zeros", zeros, (2,))
        self._signs = np.array([-1.0 if joint == reversed_motor else 1.0 for joint in JOINTS])
        self._can_freeze = np.array([joint == frozen_encoder for joint in JOINTS])
        self._frozen_from = positive("frozen_from", frozen_from, or_zero=True)
        self._pushes = positive("pushes", pushes, or_zero=True)
        self._random = np.random.default_rng(whole("seed", seed, 0))

        settings: Any = {"torque_limit": _ANY_TORQUE, "frame_skip": 1, "time_limit": 1e9}
        self._env: Any = gym.make(ENV_ID, pendulum=pendulum, **settings).unwrapped
        self.info: dict[str, Any] = self._env.reset(seed=seed)[1]
        self.time = 0.0
        self._steps, self._nominal_time = 0, 0.0
        self._actions = deque([(0, np.zeros(2))])  # each after the physics step from which it acts
        self._last_reading: Array | None = None

    @property
    def state(self) -> Array:
        """The true angles and speeds, as the env counts them."""
        return self._env.state

    def read(self) -> Array | None:
        """Read the encoders at `time`.

        Returns:
            The two angles in rad, or None if this reading is lost.
        """
        rig, random, state = self._rig, self._random, self.state
        angles = state[:2] + state[2:] * (self.time - self._steps * TIMESTEP)
        reading = (
            rig.convention.readings(angles) + self._zeros + random.normal(0, rig.angle_noise, 2)
        )
        if rig.angle_step:
            reading = quantised(reading, rig.angle_step)
        if self.time >= self._frozen_from and self._last_reading is not None:
            reading = np.where(self._can_freeze, self._last_reading, reading)
        self._last_reading = reading
        if random.random() < self._wrong:
            reading = random.uniform(-math.pi, math.pi, 2)
        return None if random.random() < self._lost else reading

    def apply(self, torques: ArrayLike, dt: float) -> None:
        """Command torques, and wait for the next reading.

        Args:
            torques: The two torques, in N·m.
            dt: The control step in s, to which the jitter is added.
        """
        rig, random = self._rig, self._random
        acting = self._signs * rig.convention.torques(numbers("torques", torques, (2,)))
        acting += random.normal(0, rig.torque_noise, 2) * (acting != 0)
        self._actions.append((round((self.time + rig.delay) / TIMESTEP), acting / _ANY_TORQUE))
        if self._pushes and random.random() < dt:
            self.push(random.uniform(-self._pushes, self._pushes, 2))
        self._nominal_time += positive("dt", dt)
        self.time = max(self._nominal_time + random.uniform(-1, 1) * self._jitter, self.time)
        while self._steps < round(self.time / TIMESTEP):
            while len(self._actions) > 1 and self._actions[1][0] <= self._steps:
                self._actions.popleft()
            self.info = self._env.step(self._actions[0][1])[4]
            self._steps += 1

    def run(self, loop: Loop, seconds: float) -> dict[str, Any]:
        """Run a control loop for some time, or until it stops.

        Args:
            loop: What `controllers.loop` returns.
            seconds: How long to run it.

        Returns:
            The last `info`.
        """
        end, dt = self.time + positive("seconds", seconds), loop.dt
        while self.time < end and not loop.stopped:
            self.apply(loop(self.read(), time=self.time), dt)
        return self.info

    def push(self, impulse: ArrayLike) -> None:
        """Give the pendulum a push now.

        Args:
            impulse: The impulse on each joint, in N·m·s.
        """
        state, c = self.state, self._env.pendulum.coefficients
        state[2:] += np.linalg.solve(mass_matrix(c, state[1]), numbers("impulse", impulse, (2,)))
        self._env.state = state


def _fraction(name: str, value: float) -> float:
    if positive(name, value, or_zero=True) > 1:
        raise InputError(f"{name} is a fraction from 0 to 1, got {value}")
    return value
