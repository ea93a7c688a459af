"""Domain randomisation: wrappers that draw new pendulum parameters for each episode."""

from collections.abc import Mapping
from dataclasses import fields, replace
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.utils import RecordConstructorArgs
from gymnasium.vector import VectorEnv

from nnm_gym.envs.disturbances import stream
from nnm_gym.envs.families import unknown_pendulum
from nnm_gym.envs.forwarding import ForwardingWrapper
from nnm_gym.envs.inspection import tasks_of
from nnm_gym.physics.dynamics import energy, trig_of
from nnm_gym.physics.pendulum import Pendulum
from nnm_gym.support.checks import InputError, numbers, one_of
from nnm_gym.support.compat import AutoresetMode, autoreset_mode

_STREAM = 4  # the number of this random stream; the disturbance wrappers use the lower ones


class _Ranges:
    """Validated (low, high) ranges for some fields of a `Pendulum`."""

    def __init__(self, ranges: Mapping[str, Any]) -> None:
        if not ranges:
            raise InputError("name a range to draw from, such as mass=(0.6, 0.7)")
        self._ends: dict[str, Any] = {}
        for name in sorted(ranges):
            one_of("pendulum field", name, [field.name for field in fields(Pendulum)])
            shape = () if name == "gravity" else (2,)
            try:
                low, high = (np.broadcast_to(numbers(name, end), shape) for end in ranges[name])
            except (TypeError, ValueError):
                each = "a number" if name == "gravity" else "a number or (shoulder, elbow)"
                raise InputError(
                    f"{name} must be (low, high), each {each}, got {ranges[name]!r}"
                ) from None
            if (low > high).any():
                raise InputError(f"the low end of {name} is above the high one: {ranges[name]!r}")
            replace(Pendulum(), **{name: low})  # type: ignore[arg-type]
            self._ends[name] = [low, high]

    def draw(self, pendulum: Pendulum, random: np.random.Generator) -> Pendulum:
        return replace(
            pendulum, **{name: random.uniform(*ends) for name, ends in self._ends.items()}
        )


class _Unknown:
    """Draws the pendulums of the suite "unknown", as `_Ranges` draws others."""

    def __init__(self, env: Any, friction: bool) -> None:
        one_of("friction", friction, (True, False))
        self._friction_for = friction * max(tasks_of(env, same_pendulum=False)[0].torque_limit)

    def draw(self, pendulum: Pendulum, random: np.random.Generator) -> Pendulum:
        return unknown_pendulum(random, self._friction_for)


def pendulum_of_seed(seed: int, friction_for: float) -> Pendulum:
    """The pendulum that `UnknownPendulum` draws in a reset with this seed."""
    return unknown_pendulum(stream(_STREAM, seed), friction_for)


class RandomPendulum(gym.Wrapper[Any, Any, Any, Any], RecordConstructorArgs):
    """Draws new pendulum parameters at each reset, uniformly and independently for each link.

    Args:
        env: A single env.
        **ranges: A range (low, high) for each `Pendulum` field to randomise, in the field's unit,
            such as `mass=(0.6, 0.7)`. Either bound may be a pair (shoulder, elbow). The other
            fields keep the env's values.
    """

    def __init__(self, env: gym.Env[Any, Any], **ranges: Any) -> None:
        if isinstance(env, VectorEnv):
            raise InputError(
                "RandomPendulum wraps a single env; for a vector env, use VectorRandomPendulum"
            )
        RecordConstructorArgs.__init__(self, **ranges)
        gym.Wrapper.__init__(self, env)
        self._ranges: _Ranges | _Unknown = _Ranges(ranges)
        self._random = np.random.default_rng()

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> Any:
        """Draw a new pendulum, and then reset the env."""
        inner: Any = self.unwrapped
        if seed is not None:
            self._random = stream(_STREAM, seed)
        inner.pendulum = self._ranges.draw(inner.pendulum, self._random)
        return self.env.reset(seed=seed, options=options)


class VectorRandomPendulum(ForwardingWrapper):
    """`RandomPendulum` for a vector env.

    Each sub-env draws the same pendulums as a single env with its seed would.

    Args:
        env: A vector env, in any autoreset mode.
        **ranges: A range (low, high) for each field to randomise, as for `RandomPendulum`.
    """

    def __init__(self, env: VectorEnv[Any, Any, Any], **ranges: Any) -> None:
        if not isinstance(env, VectorEnv):
            raise InputError(
                "VectorRandomPendulum wraps a vector env; for a single env, use RandomPendulum"
            )
        super().__init__(env)
        self._ranges: _Ranges | _Unknown = _Ranges(ranges)
        self._mode = autoreset_mode(env)
        self._randoms = np.random.default_rng().spawn(self.num_envs)
        self._ended = np.zeros(self.num_envs, bool)

    def reset(self, *, seed: Any = None, options: dict[str, Any] | None = None) -> tuple[Any, Any]:
        """Reset the sub-envs, and draw a new pendulum for each one that was reset."""
        mask = np.array((options or {}).get("reset_mask", np.ones(self.num_envs, bool)))
        observations, info = self.env.reset(seed=seed, options=options)
        seeds = range(seed, seed + self.num_envs) if isinstance(seed, int | np.integer) else seed
        for i, each in enumerate(() if seeds is None else seeds):
            if each is not None and mask[i]:
                self._randoms[i] = stream(_STREAM, each)
        self._ended &= ~mask
        self._draw(mask, info)
        return observations, info

    def step(self, actions: Any) -> tuple[Any, Any, Any, Any, dict[str, Any]]:
        """Step the sub-envs, and draw a new pendulum for each one that was reset automatically."""
        observations, rewards, terminated, truncated, info = self.env.step(actions)
        before, self._ended = self._ended, terminated | truncated
        if self._mode is not AutoresetMode.DISABLED:
            self._draw(before if self._mode is AutoresetMode.NEXT_STEP else self._ended, info)
        return observations, rewards, terminated, truncated, info

    def _draw(self, mask: Any, info: Any) -> None:
        """Draw pendulums for the sub-envs in `mask`, which have just been reset.

        Their initial states stay the same, so only the energy in `info` needs updating.
        """
        if not mask.any():
            return
        inner: Any = self.unwrapped
        pendulums, states = list(inner.get_attr("pendulum")), inner.get_attr("state")
        for i in np.flatnonzero(mask).tolist():
            pendulums[i] = self._ranges.draw(pendulums[i], self._randoms[i])
            q1, q2, v1, v2 = states[i]
            place, key = (info[i], "energy") if isinstance(info, list) else (info["energy"], i)
            place[key] = energy(pendulums[i].coefficients, trig_of(q1, q2), v1, v2)
        inner.set_attr("pendulum", pendulums)


class UnknownPendulum(RandomPendulum):
    """Draws a pendulum of the suite "unknown" at each reset. A seed gives the suite's pendulum.

    Args:
        env: A single env.
        friction: Whether the joints have friction, in proportion to the env's present torque limit.
    """

    def __init__(self, env: gym.Env[Any, Any], friction: bool = False) -> None:
        RecordConstructorArgs.__init__(self, friction=friction)
        super().__init__(env, friction=(0, 0))
        self._ranges = _Unknown(env, friction)


class VectorUnknownPendulum(VectorRandomPendulum):
    """`UnknownPendulum` for a vector env.

    Args:
        env: A vector env, in any autoreset mode.
        friction: Whether the joints have friction, as for `UnknownPendulum`.
    """

    def __init__(self, env: VectorEnv[Any, Any, Any], friction: bool = False) -> None:
        super().__init__(env, friction=(0, 0))
        self._ranges = _Unknown(env, friction)
