"""`gym.make_vec("WeakDoublePendulum-v0")`: the task on a batch, with no Python per sub-env."""

import sys
from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import gymnasium as gym
import numpy as np
from gymnasium.utils.seeding import np_random
from gymnasium.vector import VectorEnv
from gymnasium.vector.utils import batch_space
from numpy.typing import ArrayLike

from nnm_gym.envs import task
from nnm_gym.envs.backends import BACKENDS
from nnm_gym.envs.batch import Batch, Mask, assess_states
from nnm_gym.envs.rendering import RENDER_MODES, SIZE, Frame, Renderer
from nnm_gym.envs.rig_state import RigState
from nnm_gym.envs.settings import CHANGEABLE, Changeable, require_changeable
from nnm_gym.envs.spec import Changes
from nnm_gym.envs.sub_env_view import SubEnvView
from nnm_gym.envs.sub_envs import SubEnvs, spread
from nnm_gym.physics.dynamics import trig_of
from nnm_gym.support.checks import Array, InputError, numbers, one_of, whole
from nnm_gym.support.compat import AutoresetMode
from nnm_gym.support.limits import SUB_ENVS, require_at_most
from nnm_gym.support.parallel import usable_cores

Info: TypeAlias = dict[str, Any]


class WeakDoublePendulumVectorEnv(Changeable, VectorEnv[Array, ArrayLike, Any]):
    """`num_envs` pendulums that behave, step for step, as `SyncVectorEnv` over the single env.

    Args:
        num_envs: the number of sub-envs.
        torque_limit: as for the single env, or one for each sub-env: of shape (num_envs, 2),
            (num_envs, 1) or (num_envs,). Two bare numbers always mean (shoulder, elbow).
        backend: "mujoco", or "numba" for the same integrator on the closed-form dynamics.
        num_threads: the most threads to use; by default, one a core.
        autoreset_mode: an `AutoresetMode` or its value: "NextStep", "SameStep" or "Disabled".
        max_episode_steps: truncate after so many steps, if the time limit has not done so.
        stagger: whether the first episodes after `reset()` end one after another, evenly over an
            episode's length. Otherwise all sub-envs stay in lockstep, as none ever terminates.
        render_mode: None, "rgb_array" for a picture of each sub-env, or "human" for the first.
        width, height, overlay: as for the single env.
        **settings: the single env's other arguments. `pendulum` may be one for each sub-env.
            All share one `rig`.

    Attributes:
        torques: (n, 2), the mean torques that acted in the last step, in N·m.
    """

    metadata = {  # noqa: RUF012
        "render_modes": RENDER_MODES,
        "autoreset_mode": AutoresetMode.NEXT_STEP,
    }

    def __init__(
        self,
        num_envs: int = 1,
        torque_limit: ArrayLike = 0.5,
        *,
        backend: str = "mujoco",
        num_threads: int | None = None,
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
        max_episode_steps: int | None = None,
        stagger: bool = False,
        render_mode: str | None = None,
        width: int = SIZE,
        height: int = SIZE,
        overlay: bool = True,
        **settings: Any,
    ) -> None:
        self.num_envs = n = require_at_most("num_envs", whole("num_envs", num_envs), SUB_ENVS)
        most = (
            sys.maxsize
            if max_episode_steps is None
            else whole("max_episode_steps", max_episode_steps)
        )
        self._each = SubEnvs(n, settings | {"torque_limit": torque_limit}, most)
        self._task = self.tasks[0]  # for what all share: the clock
        self._changes = Changes(int(self._each.max_steps.max()))

        one_of("stagger", stagger, (True, False))
        self._first_shares = np.arange(1, n + 1) / n if stagger else np.ones(n)
        self._shares = np.ones(n)  # of its full length that each one's present episode gets
        one_of("backend", backend, BACKENDS)
        threads = usable_cores() if num_threads is None else whole("num_threads", num_threads)
        self._backend = BACKENDS[backend](self.pendulum, self._task.frame_skip, threads)
        mode = getattr(autoreset_mode, "value", autoreset_mode)
        one_of("autoreset_mode", mode, [each.value for each in AutoresetMode])
        self.autoreset_mode = AutoresetMode(mode)
        self._renderer = Renderer(render_mode, self._task.dt, width, height, overlay)
        self.metadata = {
            **self.metadata,
            "autoreset_mode": self.autoreset_mode,
            "render_fps": 1 / self._task.dt,
        }

        self.single_observation_space = task.observation_space()
        self.single_action_space = task.action_space()
        self.observation_space = batch_space(self.single_observation_space, n)
        self.action_space = batch_space(self.single_action_space, n)

        self._generators: list[tuple[np.random.Generator, int] | None] = [None] * n
        self._batch = Batch.empty(n)
        self._actions, self.torques = np.zeros((2, n, 2))
        rig = self._task.rig
        self._rig = None if rig.is_exact else RigState(rig, n, self._task.frame_skip)
        self._measured = np.empty((n, 6))  # the observations behind a rig
        self._ended = np.zeros(n, bool)
        self._started = False

    @property
    def state(self) -> Array:
        """[q1, q2, q̇1, q̇2] of each sub-env. Assign to it to knock them; the clocks run on."""
        return self._batch.states.copy()

    @state.setter
    def state(self, state: ArrayLike) -> None:
        states = self._batch.states
        states[:] = task.as_state(state, states.shape)
        self._batch.observations[:] = np.stack([*trig_of(*states.T[:2]), *states.T[2:]], axis=1)

    @property
    def tasks(self) -> tuple[task.Task, ...]:
        """The checked settings of each sub-env, as they are now."""
        return self._each.tasks

    def call(self, name: str, *args: Any, **kwargs: Any) -> tuple[Any, ...]:
        """A method's result, or an attribute, for each sub-env, as `SyncVectorEnv` gives it."""
        if name in ("task", "state"):  # these are asked for often, and a batch may be large
            return self.tasks if name == "task" else tuple(self.state)
        found = (getattr(SubEnvView(self, i), name) for i in range(self.num_envs))
        return tuple(each(*args, **kwargs) if callable(each) else each for each in found)

    def get_attr(self, name: str) -> tuple[Any, ...]:
        """An attribute of each sub-env."""
        return self.call(name)

    def set_attr(self, name: str, values: Any) -> None:
        """Change a setting or the state: to one value, or one for each sub-env. A bad value changes
        none of them. As in Gymnasium, as many values as there are sub-envs are one for each."""
        _require_settable(name)
        self.set_each(name, dict(enumerate(spread(name, values, self.num_envs, pairs_first=False))))

    def set_each(self, name: str, values: Mapping[int, Any]) -> None:
        """The same for some sub-envs, by their indices."""
        _require_settable(name)
        if name == "state":
            states = self.state
            states[list(values)] = [task.as_state(each, (4,)) for each in values.values()]
            self.state = states
            return
        changed = self._each.change(name, values)
        if name == "pendulum" and changed:
            self._backend.replace({i: self.tasks[i].pendulum for i in changed})
        self._changes.steps = int(self._each.max_steps.max())
        self._changes.arguments[name] = self._each.argument(name)

    def reset(
        self, *, seed: int | Sequence[int | None] | None = None, options: Info | None = None
    ) -> tuple[Array, Info]:
        """Start episodes. A seed s gives sub-env i the seed s + i.

        `options["reset_mask"]` picks the sub-envs, and `options["state"]` their starts.
        """
        n = self.num_envs
        mask = np.asarray((options or {}).get("reset_mask", np.ones(n, bool)))
        if mask.shape != (n,) or mask.dtype != bool or not mask.any():
            raise InputError(f"reset_mask must be {n} booleans with at least one true, got {mask}")
        if not (self._started or mask.all()):
            raise gym.error.ResetNeeded("the first reset() must include every sub-env")
        states = task.requested_state(options, (n, 4))
        if seed is not None:
            seeds = range(seed, seed + n) if isinstance(seed, int | np.integer) else seed
            if len(seeds) != n:
                raise InputError(f"seed must be one number or {n}, got {len(seeds)}")
            chosen = {i: s for i, s in enumerate(seeds) if s is not None and mask[i]}
            generators = {i: np_random(whole("seed", s, 0)) for i, s in chosen.items()}
            for i, generator in generators.items():
                self._generators[i] = generator
                if self._rig is not None:
                    self._rig.seed(i, generator[1])
            if chosen:
                super().reset(seed=int(next(iter(chosen.values()))))

        self._restart(mask, None if states is None else states[mask])
        if "reset_mask" not in (options or {}):
            self._shares = self._first_shares.copy()
        self._started = True
        if self.render_mode == "human":
            self.render()
        return self._observations.copy(), self._info(mask)

    def step(self, actions: ArrayLike) -> tuple[Array, Array, Mask, Mask, Info]:
        """Step every sub-env. An error leaves all of them as they were."""
        if not self._started:
            raise gym.error.ResetNeeded("call reset() before step()")
        clipped, ended = _clipped(actions, self.num_envs), self._ended
        if self.autoreset_mode is AutoresetMode.DISABLED and ended.any():
            raise gym.error.ResetNeeded(f"{_sub_envs(ended)} must be reset before the next step")

        old, new = self._batch, Batch.empty(self.num_envs)

        def assess(run: slice) -> None:
            assess_states(
                self._backend.table[run], self._each.dense[run], old.tallies[run], *new.rows(run)
            )

        torques, rig = clipped * self._each.limits, self._rig
        spans = [(torques, self._task.frame_skip)]
        if rig is not None:
            torques = rig.drive(torques, self._each.limits, old.tallies[:, 0].copy())
            spans = list(rig.spans(torques))
        self._backend.advance(old.states, old.observations, spans, new.states, assess)
        blown = np.isnan(new.energies) & ~ended
        if blown.any():
            raise task.blow_up(_sub_envs(blown), old.states[blown][0])
        if rig is not None:
            self._measured, torques = rig.finish(torques, new.states, new.tallies[:, 0].copy())
        self._batch, self._actions, self.torques = new, clipped, torques

        if ended.any():
            self._restart(ended)
            new.rewards[ended] = self.torques[ended] = 0
        truncated = new.tallies[:, 0] >= self._each.max_steps * self._shares
        self._ended, final = truncated.copy(), {}
        if self.autoreset_mode is AutoresetMode.SAME_STEP and truncated.any():
            final = self._final(truncated)
            self._restart(truncated)
        if self.render_mode == "human":
            self.render()
        terminated = np.zeros(self.num_envs, bool)
        return self._observations.copy(), new.rewards, terminated, truncated, final | self._info()

    def render(self) -> tuple[Frame, ...] | None:
        """A picture of each sub-env for "rgb_array"; for "human" the first goes to a window."""
        shown = self.num_envs if self.render_mode == "rgb_array" else 1
        frames = map(self.render_one, range(shown))
        return tuple(frame for frame in frames if frame is not None) or None

    def render_one(self, i: int) -> Frame | None:
        """The picture of sub-env i. A window shows only the first."""
        if i and self.render_mode == "human":
            return None
        state, clock = self._batch.states[i], self._batch.tallies[i, 0] * self._task.dt
        return self._renderer.render(
            self.tasks[i].pendulum, state, self._actions[i].tolist(), clock
        )

    def generator_of(self, i: int) -> tuple[np.random.Generator, int]:
        """The generator that draws the starts of sub-env i, and its seed."""
        seeded = self._generators[i] = self._generators[i] or np_random()
        return seeded

    def close_extras(self, **kwargs: Any) -> None:
        if "_renderer" in vars(self):  # Gymnasium 1.0 also closes an env whose arguments were bad
            self._backend.close()
            self._renderer.close()

    @property
    def _observations(self) -> Array:
        return self._batch.observations if self._rig is None else self._measured

    def _get_setting(self, name: str) -> tuple[Any, ...]:
        return tuple(getattr(each, name) for each in self.tasks)

    def _set_setting(self, name: str, value: Any) -> None:
        self.set_each(name, dict(enumerate(spread(name, value, self.num_envs))))

    def _restart(self, mask: Mask, states: Array | None = None) -> None:
        fresh = Batch.empty(int(mask.sum()))
        if states is None:
            rows = np.flatnonzero(mask).tolist()
            draws = 2 * np.array([self.generator_of(i)[0].random(4) for i in rows]) - 1
            states = draws * self._each.widths[mask] + self._each.centres[mask]
        fresh.states[:], fresh.tallies[:] = states, task.BEFORE_START
        assess_states(self._backend.table[mask], self._each.dense[mask], fresh.tallies, *fresh)
        for name in ("states", "observations", "tallies", "energies"):
            getattr(self._batch, name)[mask] = getattr(fresh, name)
        if self._rig is not None:
            self._measured[mask] = self._rig.restart(mask, fresh.states)
        self._actions[mask], self._shares[mask] = 0, 1
        self._ended = self._ended & ~mask

    def _info(self, mask: Mask | None = None) -> Info:
        """The task's report in Gymnasium's batched form: zero outside the mask, which is `_key`."""
        info = self._task.info(self._batch.energies.copy(), tuple(self._batch.tallies.T))
        if mask is None:
            mask = np.ones(self.num_envs, bool)
        else:
            for values in info.values():
                values[~mask] = 0
        return info | {f"_{key}": mask.copy() for key in info}

    def _final(self, mask: Mask) -> Info:
        observations = np.full(self.num_envs, None, object)
        observations[mask] = np.fromiter(self._observations[mask], object)
        final = {"final_obs": observations, "final_info": self._info(mask)}
        return final | {f"_{key}": mask.copy() for key in final}


def _require_settable(name: str) -> None:
    require_changeable(name)
    one_of("attribute to set", name, (*CHANGEABLE, "state"))


def _clipped(actions: ArrayLike, n: int) -> Array:
    try:
        checked = numbers("actions", actions, (n, 2))
    except InputError:
        array = np.asarray(actions, object)
        if array.shape != (n, 2) or np.asarray(actions).dtype.kind != "f":
            raise
        bad = ~np.isfinite(array.astype(float)).all(axis=1)
        raise InputError(
            f"the action of {_sub_envs(bad)} must be finite, got {array[bad][0].tolist()}"
        ) from None
    return checked.clip(-1, 1, out=checked)


def _sub_envs(mask: Mask) -> str:
    first, *others = np.flatnonzero(mask)
    return f"sub-env {first}" + (f" (and {len(others)} more)" if others else "")
