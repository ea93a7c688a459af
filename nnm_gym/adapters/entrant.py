"""An entrant is one controller or agent in a benchmark. It builds a fresh policy for an episode."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from nnm_gym.adapters.factory import SHIPPED, WRAPPER_HINT, Adapted, Wrap
from nnm_gym.adapters.randomness import reseed, seed_everything
from nnm_gym.controllers import Controller
from nnm_gym.controllers.parts.calling import Caller
from nnm_gym.envs.making import Env
from nnm_gym.envs.task import Task, action_space, observation_space
from nnm_gym.support.checks import InputError, Unsupported, brief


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
        member: its index among that row's training seeds.
        factory: builds its policy.
        limit: the only torque limit at which it runs, if its row has other agents at each.
        is_told: whether it is built for each episode's true pendulum, as a bound for other rows.
    """

    name: str
    member: int
    factory: Adapted = field(repr=False)
    limit: tuple[float, float] | None = None
    is_told: bool = False

    @property
    def is_shipped(self) -> bool:
        return self.factory.source == SHIPPED

    def serves(self, task: Task) -> bool:
        return self.limit in (None, task.torque_limit)

    def view(self, task: Task) -> View:
        return View(task, self.factory.wrappers, self.factory.picture)

    def policy(self, env: Env, seed: int) -> Any:
        """Build a fresh policy with Stable-Baselines3's `predict`, and seed its generators."""
        seed_everything(seed)
        env.action_space.seed(seed)
        policy = self.factory.make(env)
        if self.factory.has_user_code:
            reseed(policy, seed)
        if isinstance(policy, Controller):
            _require_same_motors(policy, env)
            policy.set_random_seed(seed)
        elif not self.factory.wrappers:
            require_spaces(policy, observation_space(), action_space())
        has_our_predict = getattr(type(policy), "predict", None) is Controller.predict
        if not has_our_predict or "predict" in vars(policy):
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
    if not policy._is_made_for(env.unwrapped.task):
        raise Unsupported(
            "it is a controller that was set up for another torque limit or frame_skip"
        )
