"""Who takes part, and the policy that each episode gets of it."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from nnm_gym.benchmark.conditions import Env
from nnm_gym.benchmark.entrants.calling import Caller
from nnm_gym.benchmark.entrants.randomness import reseed, seed_everything
from nnm_gym.controllers import Controller
from nnm_gym.envs.task import Task, action_space, observation_space
from nnm_gym.support.checks import InputError, Unsupported, brief

Wrap = Callable[[Any], Any]

CURE = "name its wrappers by benchmark.Wrapped(agent, wrappers), or by --wrapper"
_FACTORY = (
    "What always works is a factory, given as benchmark.Factory(make) or --agent module:make: "
    "def make(env): policy = <load yours>; return lambda observation: <its action, 2 numbers>"
)


def refusal(name: str, problem: object) -> InputError:
    return InputError(f"agent {name!r}: {problem}. {_FACTORY}")


class Recipe(NamedTuple):
    """What was made of an agent as it was given.

    Attributes:
        build: makes a fresh policy for an env.
        source: the digest of its files, if it has any; for a shipped controller, "shipped".
        probed: whether it holds code of the user's, so that its contents and actions must be tried.
        wrappers: each takes an env, and gives the one that the policy is used to.
        trained_for: whichever of its torque_limit, pendulum and frame_skip are known.
        notes: what a reader of its score should know.
        picture: the env's arguments for rendering, if its wrappers need frames.
    """

    build: Callable[..., Any]
    source: str = ""
    probed: bool = False
    wrappers: Sequence[Wrap] = ()
    trained_for: Mapping[str, Any] = {}
    notes: Sequence[str] = ()
    picture: Mapping[str, Any] = {}


class View(NamedTuple):
    """How an agent sees an episode: through its wrappers, around an env of the nominal task."""

    task: Task
    wrappers: Sequence[Wrap]
    picture: Mapping[str, Any]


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

    def view(self, task: Task) -> View:
        return View(task, self.recipe.wrappers, self.recipe.picture)

    def policy(self, env: Env, seed: int) -> Any:
        """A fresh policy with Stable-Baselines3's `predict`, and its likely randomness seeded."""
        seed_everything(seed)
        env.action_space.seed(seed)
        policy = self.recipe.build(env)
        if self.recipe.probed:
            reseed(policy, seed)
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


def require_spaces(policy: Any, observations: Any, actions: Any) -> None:
    """Refuse a policy which says that it is for other observations or actions."""
    own = _declared(policy, "observation_space", observations)
    shape = observations.shape or ()
    channels_first = (
        (*shape[2:], *shape[:2]) if len(shape) == 3 else shape
    )  # as pictures are learned
    if (getattr(own, "shape", None) or ()) not in (shape, channels_first):
        raise InputError(
            f"its observation space is {brief(own)}, not of shape {observations.shape}; {CURE}"
        )
    own = _declared(policy, "action_space", actions)
    bounds = [
        [np.ravel(getattr(x, key, ())).tolist() for key in ("low", "high", "n", "nvec")]
        for x in (own, actions)
    ]
    if bounds[0] != bounds[1]:
        raise InputError(
            f"its action space is {brief(own)}, but the env's is {brief(actions)}; {CURE}"
        )


def _declared(policy: Any, name: str, default: Any) -> Any:
    space = getattr(policy, name, None)
    return default if space is None else space


def _require_same_motors(policy: Controller, env: Any) -> None:
    task = env.unwrapped.task
    if policy.dt != task.dt or policy._limits.tolist() != [list(task.torque_limit)]:
        raise Unsupported(
            "it is a controller that was set up for another torque limit or frame_skip"
        )
