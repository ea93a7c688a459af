"""The swing-up task, independent of any simulator: settings, initial states, reward and success.

The functions of the state are branch-free arithmetic. They take Python floats or arrays of any
leading shape, and compile unchanged, so every env shares this one definition.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, TypeAlias

import gymnasium as gym
import numpy as np
from gymnasium.spaces import Box

from nnm_gym import CHAIN_ID, ENV_ID
from nnm_gym.physics.chain import links_of, with_links
from nnm_gym.physics.dynamics import Real, Trig, kinetic_energy, potential_energy
from nnm_gym.physics.linear import slowness
from nnm_gym.physics.parameters import PendulumLike, as_pendulum
from nnm_gym.physics.pendulum import TIMESTEP, Coefficients, Pendulum, as_torque_limit, peak_gravity
from nnm_gym.physics.rig import EXACT, Rig, RigLike, as_rig
from nnm_gym.support.checks import Array, InputError, numbers, one_of, positive, whole
from nnm_gym.support.limits import FRAME_SKIP, require_at_most

STARTS = ("hanging", "anywhere", "upright")
REWARDS = ("dense", "sparse")
BACKENDS = ("mujoco", "numba")

UPRIGHT_ANGLE = 0.1  # rad from straight up, for each link
STAY = 3.0  # s that the pendulum must stay upright, without a break, for a success
SETTLED = 1e-3  # rad and rad/s, the paper's thresholds for t_end
MAX_VALUE = 1e10  # rad or rad/s; MuJoCo calls a state beyond this a blow-up

_BASE_TIME = 20.0  # s, the time limit for the paper's pendulum at 0.5 N·m, and the least for any
_BASE_WEAKNESS = Pendulum().peak_gravity_torque / 0.5
_STEPS_PER_SECOND = round(1 / TIMESTEP)
_ENDLESS = 2**53  # steps, the most that a float counts exactly
_UPRIGHT_COSINE = math.cos(UPRIGHT_ANGLE)

# The dense reward's weights. The upright term dominates, so that no other state scores as much.
# The energy term is small, because a pendulum that keeps rotating holds its energy at no cost.
_ENERGY_WEIGHT, _NEARNESS_WEIGHT, _UPRIGHT_WEIGHT = 0.1, 0.4, 0.5
# The energy deficit with both links at rest at UPRIGHT_ANGLE, as a fraction of E_max.
_NEARNESS_WIDTH = (1 - _UPRIGHT_COSINE) / 2

# An episode's three counters: the steps taken, the number of states in the current stay upright,
# and the number of states from the first settled one onwards.
Tally: TypeAlias = tuple[Real, Real, Real]
BEFORE_START: Tally = (-1, 0, 0)
Verdict: TypeAlias = tuple[Array, float, float, Tally]  # observation, energy, reward, new tally
Torques: TypeAlias = tuple[float, ...]  # one for each joint
Env: TypeAlias = gym.Env[Any, Any]


@dataclass(frozen=True)
class Task:
    """The frozen, checked settings of one env. `WeakDoublePendulumEnv` documents each of them."""

    torque_limit: tuple[Any, ...]  # a float for each joint
    frame_skip: int
    time_limit: float
    start: str
    reset_noise_scale: float
    reward: str
    pendulum: Pendulum
    rig: Rig = EXACT

    @property
    def links(self) -> int:
        """The number of links. With more than two, `pendulum` is a `Chain`."""
        return len(self.torque_limit)

    @property
    def dt(self) -> float:
        """The time from one action to the next, s."""
        return self.frame_skip / _STEPS_PER_SECOND

    @property
    def max_steps(self) -> int:
        """The episode length: the number of the first step at or past the time limit."""
        return max(math.ceil(min(self.time_limit / self.dt - 1e-9, _ENDLESS)), 1)

    @property
    def start_box(self) -> tuple[Array, Array]:
        """The centre and the half-widths of the box that initial states are drawn from."""
        centre = np.zeros(2 * self.links)
        if self.start == "anywhere":
            return centre, np.repeat([np.pi, 0], self.links)
        centre[0] = np.pi * (self.start == "upright")
        return centre, np.full(2 * self.links, self.reset_noise_scale)

    def starts(self, draws: Array) -> Array:
        """Map uniform draws (..., 2·links) in [−1, 1) to initial states."""
        centre, widths = self.start_box
        return draws * widths + centre

    def info(self, energy: Real, tally: Tally, where: Any = np.where) -> dict[str, Any]:
        """Return a step's `info` dict. `where` is `np.where`, or its like for JAX or floats."""
        is_success, began, has_settled, settled = milestones(tally, self.frame_skip)
        return {
            "energy": energy,
            "is_success": is_success,
            "swing_up_time": where(is_success, began, np.inf),
            "settle_time": where(has_settled, settled, np.inf),
        }


def default_time_limit(weakness: Real, start: str, larger: Any = None) -> Real:
    """Return the default time limit, in s.

    Here `weakness` is the peak gravity torque divided by the stronger motor's limit. If it is an
    array, pass its library's `maximum` function as `larger`.
    """
    seconds = _BASE_TIME * (larger or max)(weakness / _BASE_WEAKNESS, 1)
    return (seconds if larger else round(seconds, 9)) * (2 if start == "anywhere" else 1)


def weakness(task: Task) -> float:
    """How many times weaker the motors are than 0.5 N·m on the paper's pendulum, and at least 1."""
    return max(task.pendulum.peak_gravity_torque / max(task.torque_limit) / _BASE_WEAKNESS, 1)


def make_task(
    torque_limit: Any = 0.5,
    frame_skip: int = 20,
    time_limit: float | None = None,
    start: str = "hanging",
    reset_noise_scale: float = 0.01,
    reward: str = "dense",
    pendulum: PendulumLike = None,
    rig: RigLike = None,
    links: int | None = None,
) -> Task:
    """Validate an env's arguments, and fill in the defaults."""
    pendulum, rig = with_links(as_pendulum(pendulum), links), as_rig(rig)
    limits = tuple(as_torque_limit(torque_limit, links_of(pendulum)).tolist())
    if len(limits) > 2 and rig != EXACT:
        raise InputError("a rig works only with two links")
    one_of("start", start, STARTS)
    one_of("reward", reward, REWARDS)
    if time_limit is None:
        time_limit = default_time_limit(pendulum.peak_gravity_torque / max(limits), start)
        if len(limits) > 2:
            time_limit = round(time_limit * slowness(pendulum), 9)
    return Task(
        limits,
        require_at_most("frame_skip", whole("frame_skip", frame_skip), FRAME_SKIP),
        positive("time_limit", time_limit),
        start,
        positive("reset_noise_scale", reset_noise_scale, or_zero=True),
        reward,
        pendulum,
        rig,
    )


def make_env(task: Task, backend: str = "mujoco", **more: Any) -> Env:
    if task.links == 2:
        return gym.make(ENV_ID, backend=backend, **vars(task), **more)
    one_of("back end for a chain", backend, ["mujoco"])
    settings = {key: value for key, value in vars(task).items() if key not in ("pendulum", "rig")}
    return gym.make(CHAIN_ID, links=task.links, **settings, **more)


def observation_space(links: int = 2) -> "Box[Any]":
    """The space of [cos q1, sin q1, cos q2, sin q2, q̇1, q̇2].

    The envs raise an error before a speed exceeds its bound.
    """
    high = np.repeat([1, 1, MAX_VALUE], links)
    return Box(-high, high, dtype=np.float64)


def action_space(links: int = 2) -> "Box[Any]":
    """The torques, as fractions of their limits."""
    return Box(-1, 1, (links,), np.float32)


def checked_action(action: Any) -> tuple[float, float]:
    """Validate an action, and return it as two floats."""
    if type(action) is np.ndarray and action.shape == (2,) and action.dtype.kind == "f":
        a1, a2 = action.tolist()
        if math.isfinite(a1 + a2):  # the usual case, in which `numbers` would be slow
            return a1, a2
    a1, a2 = numbers("action", action, (2,)).tolist()
    return a1, a2


def requested_state(options: Mapping[str, Any] | None, shape: tuple[int, ...]) -> Array | None:
    """Return the initial state that `reset(options=...)` asks for, if any."""
    state = (options or {}).get("state")
    return None if state is None else as_state(state, shape)


def as_state(value: Any, shape: tuple[int, ...]) -> Array:
    """Validate `value` as states of `shape`. A single state is broadcast to that shape."""
    state = numbers("state", value)
    if state.shape not in (shape, shape[-1:]):
        raise InputError(
            f"state, the angles and speeds, must have shape {shape}, got {state.shape}"
        )
    if np.abs(state).max() > MAX_VALUE:
        raise InputError(f"state must stay within ±{MAX_VALUE:g}, got {np.abs(state).max():g}")
    return np.broadcast_to(state, shape)


def is_upright(trig: Trig) -> Real:
    """Whether both links point up, within UPRIGHT_ANGLE."""
    cos1, sin1, cos2, sin2 = trig
    return (-cos1 >= _UPRIGHT_COSINE) & (sin1 * sin2 - cos1 * cos2 >= _UPRIGHT_COSINE)


def all_upright(q: Array) -> bool:
    """`is_upright` for the joint angles of any number of links."""
    return bool(np.cos(np.cumsum(q)).max() <= -_UPRIGHT_COSINE)


def is_settled(trig: Trig, v1: Real, v2: Real) -> Real:
    """Whether ‖q − (π, 0)‖ and ‖q̇‖ are both under SETTLED, with the angles wrapped."""
    cos1, sin1, cos2, sin2 = trig
    x1, x2 = sin1 * sin1, sin2 * sin2
    distance = x1 * (1 + x1 / 3) + x2 * (1 + x2 / 3)  # the sum of arcsin², to 1e-12 near the goal
    return (cos1 < 0) & (cos2 > 0) & (distance < SETTLED**2) & (v1 * v1 + v2 * v2 < SETTLED**2)


def dense_reward(height: Real, motion: Real, upright: Real) -> Real:
    """Return the dense reward, from 0 when hanging to 1 at rest upright.

    `height` and `motion` are the potential and the kinetic energy, as fractions of E_max.
    """
    distance = abs(1 - height) + motion
    energy = 1 - abs(1 - height - motion)
    nearness = (1 - abs(1 - height)) * _NEARNESS_WIDTH / (_NEARNESS_WIDTH + distance)
    return (
        _ENERGY_WEIGHT * (energy + abs(energy)) / 2
        + _NEARNESS_WEIGHT * nearness
        + _UPRIGHT_WEIGHT * upright
    )


def judge(
    c: Coefficients, dense: bool, tally: Tally, trig: Trig, v1: Real, v2: Real
) -> tuple[Real, Real, Tally]:
    """Return the energy and the reward of an episode's next state, and the updated tally."""
    potential, kinetic = potential_energy(c, trig), kinetic_energy(c, trig, v1, v2)
    upright, top = is_upright(trig), 2 * peak_gravity(c)
    reward = dense_reward(potential / top, kinetic / top, upright) if dense else 1.0 * upright
    return potential + kinetic, reward, tallied(tally, upright, is_settled(trig, v1, v2))


def tallied(tally: Tally, upright: Real, settled: Real) -> Tally:
    """Return the tally after one more state."""
    steps, stay, since_settled = tally
    return steps + 1, (stay + 1) * upright, since_settled + ((since_settled > 0) | settled)


def milestones(tally: Tally, frame_skip: int) -> tuple[Real, Real, Real, Real]:
    """Return whether an episode has succeeded and since when, and the same for settling, in s."""
    steps, stay, since_settled = tally
    is_success = (stay - 1) * frame_skip >= STAY * _STEPS_PER_SECOND
    began = (steps + 1 - stay) * frame_skip / _STEPS_PER_SECOND
    settled = (steps + 1 - since_settled) * frame_skip / _STEPS_PER_SECOND
    return is_success, began, since_settled > 0, settled


def rescale_tally(tally: Tally, factor: float) -> Tally:
    """Convert a tally to steps that are `factor` times shorter, keeping the times it stands for."""
    steps, stay, settled = tally
    return steps * factor, stay and (stay - 1) * factor + 1, settled and (settled - 1) * factor + 1


def either(condition: bool, if_so: float, otherwise: float) -> float:
    return if_so if condition else otherwise


def blow_up(who: str, state: Any) -> FloatingPointError:
    """Return the error for a step in which the simulation diverged."""
    return FloatingPointError(
        f"{who} blew up stepping from {np.asarray(state).tolist()}: the speeds or torques are too "
        "large for the physics time step. The step was not taken"
    )
