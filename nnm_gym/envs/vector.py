"""`gym.make_vec("WeakDoublePendulum-v0")`: the task on a batch, stepped as whole arrays."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.utils.seeding import np_random
from gymnasium.vector import VectorEnv
from gymnasium.vector.utils import batch_space
from numpy.typing import ArrayLike

from nnm_gym.envs import batch, task
from nnm_gym.envs.batch import Batch, Info, Mask, assess_states, scale_actions
from nnm_gym.envs.rendering import RENDER_MODES, SIZE, Frame, Renderer
from nnm_gym.envs.rig_state import RigState
from nnm_gym.envs.settings import CHANGEABLE, Changeable, SubEnvs, require_changeable, spread
from nnm_gym.physics.dynamics import trig_of
from nnm_gym.support.checks import Array, InputError, one_of, whole
from nnm_gym.support.compat import AutoresetMode
from nnm_gym.support.limits import SUB_ENVS, require_at_most
from nnm_gym.support.parallel import usable_cores


class WeakDoublePendulumVectorEnv(Changeable, VectorEnv[Array, ArrayLike, Any]):
    """A batch of pendulums that behaves, step for step, like `SyncVectorEnv` over the single env.

    Args:
        num_envs: The number of sub-envs.
        torque_limit: The limit in N·m, as for the single env, or one limit per sub-env, of shape
            `(num_envs, 2)`, `(num_envs, 1)` or `(num_envs,)`. A plain pair of numbers always means
            (shoulder, elbow).
        backend: "mujoco", or "numba" for the same integrator on the closed-form dynamics.
        num_threads: The largest number of threads to use. The default is one per core.
        autoreset_mode: An `AutoresetMode` or its value: "NextStep", "SameStep" or "Disabled".
        max_episode_steps: If given, episodes are truncated after this many steps, unless the time
            limit comes first.
        stagger: Whether to shorten the first episodes after `reset()`, so that their ends are
            spread evenly over one episode length. Otherwise all sub-envs stay in lockstep, because
            no episode ever terminates early.
        render_mode: None, "rgb_array" for a frame of each sub-env, or "human" to show the first
            sub-env in a window.
        width: The width of a frame, in pixels.
        height: The height of a frame, in pixels.
        overlay: Whether a frame also shows the goal, the torques, the time and the energy.
        **settings: The single env's other arguments. `pendulum` may be a list with one per sub-env.
            All sub-envs share one `rig`.

    Attributes:
        torques: The mean torques that acted in the last step, in N·m, of shape `(num_envs, 2)`.
    """

    metadata = {"render_modes": RENDER_MODES}  # noqa: RUF012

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
        self._sub_envs = SubEnvs(n, settings | {"torque_limit": torque_limit})
        self._task = self.tasks[0]  # only for what all sub-envs share, such as the timing
        most = max_episode_steps
        self._most_steps = np.inf if most is None else whole("max_episode_steps", most)
        one_of("stagger", stagger, (True, False))
        self._first_length_fractions = np.arange(1, n + 1) / n if stagger else np.ones(n)
        self._length_fractions = np.ones(n)  # current episode length / full length, per sub-env
        self._update_lengths()
        self._max_steps = int(self._lengths.max())

        one_of("backend", backend, task.BACKENDS)
        kind = batch.MujocoBackend if backend == "mujoco" else batch.NumbaBackend
        threads = usable_cores() if num_threads is None else whole("num_threads", num_threads)
        self._backend = kind(self.pendulum, self._task.frame_skip, threads)
        mode = getattr(autoreset_mode, "value", autoreset_mode)
        one_of("autoreset_mode", mode, [each.value for each in AutoresetMode])
        self.autoreset_mode = AutoresetMode(mode)
        one_of("render_mode", render_mode, [None, *RENDER_MODES])
        self.render_mode = render_mode
        self._renderer = Renderer(self._task.dt, width, height, overlay)
        own = {"autoreset_mode": self.autoreset_mode, "render_fps": 1 / self._task.dt}
        self.metadata = self.metadata | own

        self.single_observation_space = task.observation_space()
        self.single_action_space = task.action_space()
        self.observation_space = batch_space(self.single_observation_space, n)
        self.action_space = batch_space(self.single_action_space, n)

        self._generators: list[tuple[np.random.Generator, int] | None] = [None] * n
        # A step fills the spare batch, and the two change places only if it succeeds.
        self._batch, self._spare = Batch.empty(n), Batch.empty(n)
        self._actions, self.torques = np.zeros((2, n, 2))
        rig = self._task.rig
        self._rig = None if rig.is_exact else RigState(rig, n, self._task.frame_skip)
        self._measured = np.empty((n, 6))  # the observations, if the rig is not exact
        self._ended: Mask | None = None  # the sub-envs that wait for a reset, if there are any
        self._started = False

    @property
    def state(self) -> Array:
        """The true `[q1, q2, q̇1, q̇2]` of each sub-env, of shape `(num_envs, 4)`.

        Assigning to it moves the pendulums without restarting their episodes.
        """
        return self._batch.states.copy()

    @state.setter
    def state(self, state: ArrayLike) -> None:
        states = self._batch.states
        states[:] = task.as_state(state, states.shape)
        self._batch.observations[:] = np.stack([*trig_of(*states.T[:2]), *states.T[2:]], axis=1)

    @property
    def tasks(self) -> tuple[task.Task, ...]:
        """The current, validated settings of each sub-env."""
        return self._sub_envs.tasks

    @property
    def elapsed_steps(self) -> batch.Counts:
        """The number of steps that each sub-env has taken in its episode."""
        return self._batch.tallies[:, 0] * self._started

    def call(self, name: str, *args: Any, **kwargs: Any) -> tuple[Any, ...]:
        """Read an attribute of each sub-env, or call its `render` or a `*_wrapper_attr` method."""
        n = self.num_envs
        match name:
            case "render":
                return (self.render_mode and self.render()) or (None,) * n
            case "set_wrapper_attr":
                self.set_each(args[0], dict.fromkeys(range(n), args[1]))
                return (True,) * n
            case "has_wrapper_attr":
                return (args[0] in ("task", "dt") or hasattr(self, args[0]),) * n
        return self.get_attr(args[0] if name == "get_wrapper_attr" else name)

    def get_attr(self, name: str) -> tuple[Any, ...]:
        """Return an attribute of each sub-env."""
        if name == "task":
            return self.tasks
        if name == "dt" or name in vars(self._task):
            return self._get(name)
        if name in ("state", "torques", "elapsed_steps"):
            return tuple(getattr(self, name).copy())
        if name in ("np_random", "np_random_seed"):
            return tuple(self._generator(i)[name == "np_random_seed"] for i in range(self.num_envs))
        shared = getattr(self, f"single_{name}", None) or getattr(self, name)
        if callable(shared):
            raise InputError(f"a sub-env has no {name}() of its own; call it on the vector env")
        return (shared,) * self.num_envs

    def set_attr(self, name: str, values: Any) -> None:
        """Change a setting or the state of every sub-env. An invalid value changes none of them.

        Args:
            name: The name of a setting, or "state".
            values: One value for all sub-envs, or one for each. As in Gymnasium, a sequence of
                length `num_envs` is taken as one value for each.
        """
        self.set_each(name, dict(enumerate(spread(name, values, self.num_envs, pairs_first=False))))

    def set_each(self, name: str, values: Mapping[int, Any]) -> None:
        """Like `set_attr`, for only the sub-envs whose indices are the keys of `values`."""
        require_changeable(name)
        one_of("attribute to set", name, (*CHANGEABLE, "state"))
        if name == "state":
            states = self.state
            states[list(values)] = [task.as_state(each, (4,)) for each in values.values()]
            self.state = states
            return
        if name == "pendulum":  # randomisation passes all, of which few are new
            tasks = self.tasks
            values = {i: each for i, each in values.items() if each is not tasks[i].pendulum}
        self._sub_envs.change(name, values)
        if name == "pendulum":
            self._backend.replace({i: self.tasks[i].pendulum for i in values})
        self._update_lengths()

    def reset(
        self, *, seed: int | Sequence[int | None] | None = None, options: Info | None = None
    ) -> tuple[Array, Info]:
        """Start new episodes. An integer seed s gives sub-env i the seed s + i.

        `options["reset_mask"]` selects the sub-envs, and `options["state"]` sets their states.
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
            self._length_fractions = self._first_length_fractions.copy()
            self._update_lengths()
        self._started = True
        if self.render_mode == "human":
            self.render()
        return self._observations.copy(), self._info(mask)

    def step(self, actions: ArrayLike) -> tuple[Array, Array, Mask, Mask, Info]:
        """Step every sub-env. If this raises an error, no sub-env has changed."""
        if not self._started:
            raise gym.error.ResetNeeded("call reset() before step()")
        ended = self._ended
        clipped, torques = self._scaled(actions)
        if ended is not None and self.autoreset_mode is AutoresetMode.DISABLED:
            raise gym.error.ResetNeeded(f"reset {_name_sub_envs(ended)} before the next step")
        rewards = self._advance(torques)
        self._actions = clipped
        if ended is not None:
            self._restart(ended)
            rewards[ended] = self.torques[ended] = 0

        terminated, truncated, info, count = self._report()
        self._ended = truncated.copy() if count else None
        if count and self.autoreset_mode is AutoresetMode.SAME_STEP:
            final = self._final(truncated)
            self._restart(truncated)
            info = final | self._report()[2]
        if self.render_mode == "human":
            self.render()
        return self._observations.copy(), rewards, terminated, truncated, info

    def render(self) -> tuple[Frame, ...] | None:
        """Return a frame of each sub-env, or in "human" mode show the first one in a window."""
        pendulums = self.pendulum if self.render_mode == "rgb_array" else self.pendulum[:1]
        shown = zip(pendulums, self.state, self._actions, self.elapsed_steps, strict=False)
        frames = [self._renderer.render(self.render_mode, *each) for each in shown]
        return tuple(frame for frame in frames if frame is not None) or None

    def close_extras(self, **kwargs: Any) -> None:
        """Stop the threads, and free the OpenGL context or the window."""
        if "_renderer" in vars(self):  # Gymnasium 1.0 also closes an env whose __init__ raised
            self._backend.close()
            self._renderer.close()

    @property
    def _observations(self) -> Array:
        return self._batch.observations if self._rig is None else self._measured

    def _get(self, name: str) -> tuple[Any, ...]:
        return tuple(getattr(each, name) for each in self.tasks)

    def _set(self, name: str, value: Any) -> None:
        self.set_each(name, dict(enumerate(spread(name, value, self.num_envs))))

    def _generator(self, i: int) -> tuple[np.random.Generator, int]:
        """Return the random generator that draws the initial states of sub-env i, and its seed."""
        seeded = self._generators[i] = self._generators[i] or np_random()
        return seeded

    def _scaled(self, actions: ArrayLike) -> tuple[Array, Array]:
        """Validate the actions, and return them clipped, and as torques."""
        limits, given = self._sub_envs.limits, np.asarray(actions)
        if given.shape != limits.shape or given.dtype.kind not in "fiu":
            got = f"{given.dtype} of shape {given.shape}"
            raise InputError(f"actions must be numbers of shape {limits.shape}, got {got}")
        clipped, torques = given.astype(float, "C"), np.empty(limits.shape)
        if not scale_actions(clipped, limits, torques):
            bad = ~np.isfinite(given).all(axis=1)
            raise InputError(
                f"the action of {_name_sub_envs(bad)} must be finite, got {given[bad][0].tolist()}"
            )
        return clipped, torques

    def _advance(self, torques: Array) -> Array:
        """Move every pendulum by one step, and return the rewards."""
        old, new, rig = self._batch, self._spare, self._rig
        spans = [(torques, self._task.frame_skip)]
        if rig is not None:
            torques = rig.drive(torques, self._sub_envs.limits, old.tallies[:, 0].copy())
            spans = list(rig.spans(torques))
        rewards = np.empty(self.num_envs)
        table, dense = self._backend.table, self._sub_envs.dense
        assess = partial(assess_states, table, dense, old.tallies, tuple(new), rewards)
        if self._backend.advance(old, spans, new.states, assess):
            blown = np.isnan(new.energies)
            if self._ended is not None:
                blown &= ~self._ended
            if blown.any():
                raise task.blow_up(_name_sub_envs(blown), old.states[blown][0])
        if rig is not None:
            self._measured, torques = rig.finish(torques, new.states, new.tallies[:, 0].copy())
        self._batch, self._spare, self.torques = new, old, torques
        return rewards

    def _update_lengths(self) -> None:
        full = np.minimum(self._sub_envs.max_steps, self._most_steps)
        self._lengths = full * self._length_fractions

    def _restart(self, mask: Mask, states: Array | None = None) -> None:
        count = int(mask.sum())
        fresh = Batch.empty(count)
        if states is None:
            rows = np.flatnonzero(mask).tolist()
            draws = 2 * np.array([self._generator(i)[0].random(4) for i in rows]) - 1
            states = draws * self._sub_envs.widths[mask] + self._sub_envs.centres[mask]
        fresh.states[:], fresh.tallies[:] = states, task.BEFORE_START
        table, dense = self._backend.table[mask], self._sub_envs.dense[mask]
        assess_states(table, dense, fresh.tallies, tuple(fresh), np.empty(count), 0, count)
        for whole_column, fresh_column in zip(self._batch, fresh, strict=True):
            whole_column[mask] = fresh_column
        if self._rig is not None:
            self._measured[mask] = self._rig.restart(mask, fresh.states)
        self._actions[mask], self._length_fractions[mask] = 0, 1
        self._update_lengths()
        if self._ended is not None:
            waiting = self._ended & ~mask
            self._ended = waiting if waiting.any() else None

    def _report(self) -> tuple[Mask, Mask, Info, int]:
        return batch.report_on(self._batch, self._task.frame_skip, self._lengths)

    def _info(self, mask: Mask) -> Info:
        """Return `info` in Gymnasium's batched form: zero outside `mask`, with masks in `_key`."""
        info, outside = self._report()[2], ~mask
        for values in info.values():
            values[outside] = 0
        return info

    def _final(self, mask: Mask) -> Info:
        observations = np.full(self.num_envs, None, object)
        observations[mask] = np.fromiter(self._observations[mask], object)
        final = {"final_obs": observations, "final_info": self._info(mask)}
        return final | {f"_{key}": mask.copy() for key in final}


def _name_sub_envs(mask: Mask) -> str:
    first, *others = np.flatnonzero(mask)
    return f"sub-env {first}" + (f" (and {len(others)} more)" if others else "")
