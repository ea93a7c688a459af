"""Random pendulums, and the wrappers that draw a new one for each episode."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from gymnasium.vector import VectorEnv

from nnm_gym.envs.disturbances import SingleWrapper, stream
from nnm_gym.envs.inspection import SubEnvWrapper, tasks_of
from nnm_gym.envs.task import Env
from nnm_gym.physics.dynamics import energy, trig_of
from nnm_gym.physics.linear import linear_modes
from nnm_gym.physics.pendulum import Pendulum
from nnm_gym.support.checks import InputError, numbers, one_of
from nnm_gym.support.compat import AutoresetMode

_Draw = Callable[[np.random.Generator, Pendulum], Pendulum]  # an episode's, from the last one's

_PENDULUM_STREAM = 4  # the disturbance wrappers use the lower random streams
_MASS, _LENGTH = (0.3, 3.0), (0.2, 1.0)  # kg and m, each drawn log-uniformly for each link
_COM = 0.3, 0.9  # as a fraction of the link's length
GRAVITY_TORQUE = 6.5  # N·m, of every unknown pendulum; the paper's has 6.49
# The most friction, as fractions of the torque limit: dry, and viscous at a speed of one radian in
# the fast mode's time constant.
_DRY, _VISCOUS = 0.3, 0.03


def rods(m1: float, m2: float, l1: float, l2: float) -> Pendulum:
    return Pendulum((m1, m2), (l1, l2), (l1 / 2, l2 / 2), (m1 * l1**2 / 12, m2 * l2**2 / 12))


def random_pendulum(random: np.random.Generator) -> Pendulum:
    """Two rods of random masses and lengths, with their centres of mass moved at random."""
    low, high = np.log([_MASS, _LENGTH]).T[:, :, None]
    mass, length = np.exp(random.uniform(low, high, (2, 2)))
    com: Any = length * random.uniform(*_COM, 2)
    return replace(rods(*mass, *length), com=com)


def unknown_pendulum(random: np.random.Generator, friction_for: float = 0.0) -> Pendulum:
    """A pendulum of the suite "unknown", with friction in proportion to a torque limit in N·m.

    Its masses are scaled to `GRAVITY_TORQUE`. That loses no generality, as masses and torques that
    are scaled alike give the same motion.
    """
    drawn = random_pendulum(random)
    factor = GRAVITY_TORQUE / drawn.peak_gravity_torque
    dry, viscous = friction_for * random.uniform(0, [[_DRY], [_VISCOUS]], (2, 2))
    fields: Any = {
        "mass": factor * np.array(drawn.mass),
        "inertia": factor * np.array(drawn.inertia),
        "friction": dry,
        "damping": viscous / linear_modes(drawn).frequencies[1],
    }
    return replace(drawn, **fields)


def pendulum_of_seed(seed: int, friction_for: float) -> Pendulum:
    """The pendulum that `UnknownPendulum` draws in a reset with this seed."""
    return unknown_pendulum(stream(_PENDULUM_STREAM, seed), friction_for)


def _within(ranges: Mapping[str, Any]) -> _Draw:
    """Check (low, high) ranges for some fields of a `Pendulum`."""
    if not ranges:
        raise InputError("name a range to draw from, such as mass=(0.6, 0.7)")
    ends = {}
    for name, given in sorted(ranges.items()):
        one_of("pendulum field", name, vars(Pendulum()))
        shape = () if name == "gravity" else (2,)
        try:
            low, high = (np.broadcast_to(numbers(name, end), shape) for end in given)
        except (TypeError, ValueError):
            each = "a number or (shoulder, elbow)" if shape else "a number"
            raise InputError(f"{name} must be (low, high), each {each}, got {given!r}") from None
        if (low > high).any():
            raise InputError(f"the low end of {name} is above the high one: {given!r}")
        replace(Pendulum(), **{name: low})  # type: ignore[arg-type]
        ends[name] = low, high
    return partial(_draw_within, ends)


def _draw_within(ends: Mapping[str, Any], random: np.random.Generator, old: Pendulum) -> Pendulum:
    return replace(old, **{name: random.uniform(*pair) for name, pair in ends.items()})


def _unknown(env: Any, friction: bool) -> _Draw:
    one_of("friction", friction, (True, False))
    limit = max(tasks_of(env, same_pendulum=False)[0].torque_limit)
    return partial(_draw_unknown, friction * limit)


def _draw_unknown(friction_for: float, random: np.random.Generator, old: Pendulum) -> Pendulum:
    return unknown_pendulum(random, friction_for)


class RandomPendulum(SingleWrapper):
    """Draws new pendulum parameters at each reset, uniformly and independently for each link.

    Args:
        env: A single env.
        **ranges: A range (low, high) for each `Pendulum` field to randomise, in the field's unit,
            such as `mass=(0.6, 0.7)`. Either bound may be a pair (shoulder, elbow). The other
            fields keep the env's values.
    """

    _STREAM = _PENDULUM_STREAM

    def __init__(self, env: Env, **ranges: Any) -> None:
        super().__init__(env, **ranges)
        self._draw = _within(ranges)

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> Any:
        """Draw a new pendulum, and then reset the env."""
        self._reseed(seed)
        self._inner.pendulum = self._draw(self._random, self._inner.pendulum)
        return self.env.reset(seed=seed, options=options)


class VectorRandomPendulum(SubEnvWrapper):
    """`RandomPendulum` for a vector env.

    Each sub-env draws the same pendulums as a single env with its seed would.

    Args:
        env: A vector env, in any autoreset mode.
        **ranges: A range (low, high) for each field to randomise, as for `RandomPendulum`.
    """

    def __init__(self, env: VectorEnv[Any, Any, Any], **ranges: Any) -> None:
        super().__init__(env)
        self._draw = _within(ranges)
        self._randoms = np.random.default_rng().spawn(self.num_envs)

    def reset(self, *, seed: Any = None, options: dict[str, Any] | None = None) -> tuple[Any, Any]:
        """Reset the sub-envs, and draw a new pendulum for each one that was reset."""
        observations, info, mask = self._reset(seed, options)
        seeds = range(seed, seed + self.num_envs) if isinstance(seed, int | np.integer) else seed
        for i, each in enumerate(() if seeds is None else seeds):
            if each is not None and mask[i]:
                self._randoms[i] = stream(_PENDULUM_STREAM, each)
        self._redraw(mask, info)
        return observations, info

    def step(self, actions: Any) -> tuple[Any, Any, Any, Any, dict[str, Any]]:
        """Step the sub-envs, and draw a new pendulum for each one that was reset automatically."""
        observations, rewards, terminated, truncated, info = self.env.step(actions)
        before, self._ended = self._ended, terminated | truncated
        if self._mode is not AutoresetMode.DISABLED:
            self._redraw(before if self._mode is AutoresetMode.NEXT_STEP else self._ended, info)
        return observations, rewards, terminated, truncated, info

    def _redraw(self, mask: Any, info: Any) -> None:
        """Draw pendulums for the sub-envs in `mask`, which have just been reset.

        Their initial states stay the same, so only the energy in `info` needs updating.
        """
        if not mask.any():
            return
        pendulums, states = list(self.get_attr("pendulum")), self.get_attr("state")
        for i in np.flatnonzero(mask).tolist():
            pendulums[i] = self._draw(self._randoms[i], pendulums[i])
            q1, q2, v1, v2 = states[i]
            place, key = (info[i], "energy") if isinstance(info, list) else (info["energy"], i)
            place[key] = energy(pendulums[i].coefficients, trig_of(q1, q2), v1, v2)
        self.set_attr("pendulum", pendulums)


class UnknownPendulum(RandomPendulum):
    """Draws a pendulum of the suite "unknown" at each reset. A seed gives the suite's pendulum.

    Args:
        env: A single env.
        friction: Whether the joints have friction, in proportion to the env's present torque limit.
    """

    def __init__(self, env: Env, friction: bool = False) -> None:
        SingleWrapper.__init__(self, env, friction=friction)
        self._draw = _unknown(env, friction)


class VectorUnknownPendulum(VectorRandomPendulum):
    """`UnknownPendulum` for a vector env.

    Args:
        env: A vector env, in any autoreset mode.
        friction: Whether the joints have friction, as for `UnknownPendulum`.
    """

    def __init__(self, env: VectorEnv[Any, Any, Any], friction: bool = False) -> None:
        super().__init__(env, friction=(0, 0))
        self._draw = _unknown(env, friction)
