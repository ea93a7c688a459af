"""An entrant is one controller or agent in a benchmark. It builds a fresh policy for an episode."""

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

WRAPPER_HINT = "specify its wrappers with benchmark.Wrapped(agent, *wrappers) or --wrapper"
_FACTORY_HINT = (
    "A factory always works. Pass it as benchmark.Factory(make) or --agent module:make: "
    "def make(env): policy = <load yours>; return lambda observation: <its action, 2 numbers>"
)


def refusal(name: str, problem: object) -> InputError:
    return InputError(f"agent {name!r}: {problem}. {_FACTORY_HINT}")


class Recipe(NamedTuple):
    """How to build an agent's policy, and what is known about the agent.

    Attributes:
        build: takes an env, and returns a fresh policy.
        source: the hash of the agent's files, if any, or "shipped" for a shipped controller.
        has_user_code: whether the agent holds the user's code, so that its contents must be hashed
            and its actions tested.
        wrappers: each takes an env, and returns it wrapped as the policy expects.
        trained_for: the torque_limit, pendulum and frame_skip of its training, where known.
        notes: remarks that help to interpret the agent's score.
        picture: the env's rendering arguments, if the wrappers need frames.
    """

    build: Callable[..., Any]
    source: str = ""
    has_user_code: bool = False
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
    """One controller or agent, in a form that can be sent to a worker.

    Attributes:
        name: the name of its row, which several training seeds of one method share.
        member: its index within that row.
        recipe: how to build its policy.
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
        """Build a fresh policy with Stable-Baselines3's `predict`, and seed its generators."""
        seed_everything(seed)
        env.action_space.seed(seed)
        policy = self.recipe.build(env)
        if self.recipe.has_user_code:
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
    """The underlying policy of what `Entrant.policy` returned, without its `Caller`."""
    return policy.policy if isinstance(policy, Caller) else policy


def require_spaces(policy: Any, observations: Any, actions: Any) -> None:
    """Refuse a policy that declares a different observation or action space."""
    own = _declared(policy, "observation_space", observations)
    shape = observations.shape or ()
    # Policies for images are usually trained with the channels first.
    channels_first = (*shape[2:], *shape[:2]) if len(shape) == 3 else shape
    if (getattr(own, "shape", None) or ()) not in (shape, channels_first):
        raise InputError(
            f"its observation space is {brief(own)}, not of shape {observations.shape}; "
            f"{WRAPPER_HINT}"
        )
    own = _declared(policy, "action_space", actions)
    bounds = [
        [np.ravel(getattr(x, key, ())).tolist() for key in ("low", "high", "n", "nvec")]
        for x in (own, actions)
    ]
    if bounds[0] != bounds[1]:
        raise InputError(
            f"its action space is {brief(own)}, but the env's is {brief(actions)}; {WRAPPER_HINT}"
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
