"""The user's changes to the simulation: a pendulum that differs from the model, and wrappers."""

import uuid
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import gymnasium as gym

from nnm_gym.adapters.contents import contents_digest
from nnm_gym.adapters.freezing import Frozen, freeze
from nnm_gym.adapters.kinds import imported
from nnm_gym.benchmark.conditions import Condition
from nnm_gym.envs.making import Env
from nnm_gym.estimation.wrappers import is_estimated
from nnm_gym.physics.parameters import PendulumLike, as_pendulum
from nnm_gym.physics.pendulum import Pendulum
from nnm_gym.support.checks import InputError, brief, is_machine_fault, with_location


class World(NamedTuple):
    """The user's changes to the scored env, which the controllers are not told about.

    Attributes:
        pendulum: the pendulum to simulate, or None for the task's.
        wrappers: the pickled wrappers, innermost first.
        labels: the name and the fingerprint of each wrapper.
    """

    pendulum: Pendulum | None
    wrappers: Sequence[Frozen]
    labels: tuple[tuple[str, str], ...]

    def applied_to(self, condition: Condition) -> Condition:
        actual = None if self.pendulum == condition.task.pendulum else self.pendulum
        return replace(condition, actual_pendulum=actual, env_wrappers=self.labels)

    def around(self, env: Env) -> Env:
        """Wrap the env in fresh copies of the wrappers, and check that they keep its interface."""
        spaces, inner = (env.observation_space.shape, env.action_space), env.unwrapped
        for frozen, (name, _) in zip(self.wrappers, self.labels, strict=True):
            try:
                env = frozen.thaw()(env)
            except Exception as error:  # a user's wrapper can raise anything
                if is_machine_fault(error):
                    raise
                raise InputError(
                    f"the env wrapper {name} failed: {with_location(error)}"
                ) from error
            if not isinstance(env, gym.Env) or env.unwrapped is not inner:
                raise InputError(f"the env wrapper {name} must wrap its env, got {brief(env)}")
            if is_estimated(env):
                raise InputError(
                    "as an env wrapper, EstimateState would know the true pendulum; give it to an "
                    "agent with benchmark.Wrapped, or add +estimator to a baseline's name"
                )
            if (env.observation_space.shape, env.action_space) != spaces:
                raise InputError(
                    f"the env wrapper {name} changes the spaces, which all rows share; to wrap "
                    "the env for one agent, use benchmark.Wrapped or --wrapper"
                )
        return _OneStepPerAction(env) if self.wrappers else env


class _OneStepPerAction(gym.Wrapper[Any, Any, Any, Any]):
    """Checks that each action lasts exactly one control step, as the metrics assume."""

    def step(self, action: Any) -> Any:
        inner: Any = self.unwrapped
        began, result = inner.data.time, self.env.step(action)
        if abs(inner.data.time - began - inner.dt) > inner.dt / 2:
            raise InputError(
                "an env wrapper must step its env exactly once for each action; to hold an action "
                "for longer, set frame_skip"
            )
        return result


def make_world(true_pendulum: PendulumLike, wrappers: Sequence[Any]) -> World:
    """Build a `World` from the user's arguments.

    A wrapper whose contents cannot be read gets a random fingerprint, which matches no other run.
    """
    frozen, labels = [], []
    for given in wrappers if isinstance(wrappers, list | tuple) else [wrappers]:
        wrap = imported(given) if isinstance(given, str) else given
        if not callable(wrap):
            raise InputError(f"an env wrapper must take an env and return one, got {brief(given)}")
        name = getattr(getattr(wrap, "func", wrap), "__name__", type(wrap).__name__)
        frozen.append(freeze(wrap))
        labels.append((name, contents_digest(wrap) or uuid.uuid4().hex))
    return World(
        None if true_pendulum is None else as_pendulum(true_pendulum), frozen, tuple(labels)
    )
