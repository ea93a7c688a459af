"""Wrappers that draw the pendulum anew for each episode."""

from collections.abc import Mapping
from dataclasses import fields, replace
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.utils import RecordConstructorArgs
from gymnasium.vector import VectorEnv

from nnm_gym.envs.disturbances import stream
from nnm_gym.envs.forwarding import ForwardingWrapper
from nnm_gym.physics.dynamics import energy, trig_of
from nnm_gym.physics.pendulum import Pendulum
from nnm_gym.support.checks import InputError, numbers, one_of
from nnm_gym.support.compat import AutoresetMode, autoreset_mode

_STREAM = 4  # of an episode's seed; the disturbances have the ones before


class _Ranges:
    """(low, high) for some fields of a `Pendulum`, checked."""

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


class RandomPendulum(gym.Wrapper[Any, Any, Any, Any], RecordConstructorArgs):
    """At each reset, draws the named fields of the pendulum uniformly, for each link by itself.

    Args:
        **ranges: (low, high) in the field's unit, such as `mass=(0.6, 0.7)`. An end may be a pair
            for (shoulder, elbow). The other fields stay as the env has them.
    """

    def __init__(self, env: gym.Env[Any, Any], **ranges: Any) -> None:
        if isinstance(env, VectorEnv):
            raise InputError(
                "RandomPendulum wraps a single env; this one needs VectorRandomPendulum"
            )
        RecordConstructorArgs.__init__(self, **ranges)
        gym.Wrapper.__init__(self, env)
        self._ranges, self._random = _Ranges(ranges), np.random.default_rng()

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> Any:
        inner: Any = self.unwrapped
        if seed is not None:
            self._random = stream(_STREAM, seed)
        inner.pendulum = self._ranges.draw(inner.pendulum, self._random)
        return self.env.reset(seed=seed, options=options)


class VectorRandomPendulum(ForwardingWrapper):
    """The same for a vector env, in any autoreset mode. Each sub-env draws what a single env with
    its seed would."""

    def __init__(self, env: VectorEnv[Any, Any, Any], **ranges: Any) -> None:
        if not isinstance(env, VectorEnv):
            raise InputError(
                "VectorRandomPendulum wraps a vector env; this one needs RandomPendulum"
            )
        super().__init__(env)
        self._ranges, self._mode = _Ranges(ranges), autoreset_mode(env)
        self._randoms = np.random.default_rng().spawn(self.num_envs)
        self._ended = np.zeros(self.num_envs, bool)

    def reset(self, *, seed: Any = None, options: dict[str, Any] | None = None) -> tuple[Any, Any]:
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
        observations, rewards, terminated, truncated, info = self.env.step(actions)
        before, self._ended = self._ended, terminated | truncated
        if self._mode is not AutoresetMode.DISABLED:
            self._draw(before if self._mode is AutoresetMode.NEXT_STEP else self._ended, info)
        return observations, rewards, terminated, truncated, info

    def _draw(self, mask: Any, info: Any) -> None:
        """For sub-envs that have just been reset. Of their starts, only the energy then changes."""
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
