"""Who takes part, and the policy that each episode gets of it."""

import random
import sys
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from nnm_gym.benchmark.conditions import Env
from nnm_gym.benchmark.entrants.calling import Caller
from nnm_gym.controllers import Controller
from nnm_gym.envs.task import action_space, observation_space
from nnm_gym.support.checks import InputError, brief

Wrap = Callable[[Any], Any]

CURE = "name its wrappers by benchmark.Wrapped(agent, wrappers), or by --wrapper"


class Recipe(NamedTuple):
    """What was made of an agent as it was given.

    Attributes:
        build: makes a fresh policy for an env.
        source: the digest of its file or code; for a shipped controller, "shipped".
        probed: whether its actions belong to its identity too, as its code may load anything.
        wrappers: each takes an env, and gives the one that the policy is used to.
        trained_for: whichever of its torque_limit, pendulum and frame_skip are known.
        notes: what a reader of its score should know.
    """

    build: Callable[[Env], Any]
    source: str
    probed: bool = False
    wrappers: Sequence[Wrap] = ()
    trained_for: Mapping[str, Any] = {}
    notes: Sequence[str] = ()


@dataclass(frozen=True, eq=False)
class Entrant:
    """One policy, in a form that can travel to a worker.

    Attributes:
        name: its row. Several training seeds of one method share it.
        member: its place among those.
    """

    name: str
    member: int
    recipe: Recipe = field(repr=False)

    @property
    def is_shipped(self) -> bool:
        return self.recipe.source == "shipped"

    def policy(self, env: Env, seed: int) -> Any:
        """A fresh policy with Stable-Baselines3's `predict`, and its likely randomness seeded."""
        seed_everything(seed)
        env.action_space.seed(seed)
        policy = self.recipe.build(env)
        if isinstance(policy, Controller):
            _require_same_motors(policy, env)
            policy.set_random_seed(seed)
        elif not self.recipe.wrappers:
            require_spaces(policy, observation_space(), action_space())
        if getattr(type(policy), "predict", None) is not Controller.predict or "predict" in vars(
            policy
        ):
            policy = Caller(policy)
        seed_everything(seed)  # again, as building may have imported PyTorch
        return policy


def unwrapped(policy: Any) -> Any:
    """What `Entrant.policy` was made of."""
    return policy.policy if isinstance(policy, Caller) else policy


def seed_everything(seed: int) -> None:
    random.seed(seed)
    np.random.seed(seed)  # noqa: NPY002
    if "torch" in sys.modules:
        sys.modules["torch"].default_generator.manual_seed(seed)


def require_spaces(policy: Any, observations: Any, actions: Any) -> None:
    """Refuse a policy which says that it is for other observations or actions."""
    own = getattr(policy, "observation_space", observations)
    if getattr(own, "shape", None) != observations.shape:
        raise InputError(
            f"its observation space is {brief(own)}, not of shape {observations.shape}; {CURE}"
        )
    own = getattr(policy, "action_space", actions)
    bounds = [
        [np.ravel(getattr(x, key, ())).tolist() for key in ("low", "high", "n", "nvec")]
        for x in (own, actions)
    ]
    if bounds[0] != bounds[1]:
        raise InputError(
            f"its action space is {brief(own)}, but the env's is {brief(actions)}; {CURE}"
        )


def _require_same_motors(policy: Controller, env: Any) -> None:
    task = env.unwrapped.task
    if policy.dt != task.dt or policy._limits.tolist() != [list(task.torque_limit)]:
        raise InputError(
            "it is a controller that was set up for another torque limit or frame_skip; "
            'pass "package.module:factory" to have one made for each env'
        )
