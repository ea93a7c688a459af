"""An entrant is one controller or agent. It builds a fresh, seeded policy for each episode."""

import hashlib
import random
import sys
import threading
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import cloudpickle
import numpy as np

from nnm_gym.controllers import Controller, is_known
from nnm_gym.controllers.policy import Policy, as_policy
from nnm_gym.envs.task import Env, Task, make_env
from nnm_gym.support.checks import (
    InputError,
    JobFailed,
    MissingExtra,
    Unsupported,
    describe,
    is_machine_fault,
    one_of,
)
from nnm_gym.support.spelling import limit_text

Wrap = Callable[[Any], Any]

OUR_IDS = "*Weak*Pendulum*-v0"  # matches the ID of each env, after which RL Zoo names its files
SHIPPED = "shipped"  # the `source` of a baseline
# How episodes may be played side by side: by one policy for all, by a policy each, or not at all.
BATCHED, INTERLEAVED, SEQUENTIAL = "batched", "interleaved", "sequential"

WRAPPER_HINT = "name its wrappers with benchmark.Wrapped(agent, *wrappers) or --wrapper"
_FACTORY_HINT = (
    "A factory always works. Pass it as benchmark.Factory(make) or --agent module:make: "
    "def make(env): policy = <load yours>; return lambda observation: <its action, 2 numbers>"
)
_GENERATORS_OWNER = threading.RLock()


class Factory:
    """An agent given as a function that builds a policy for each episode. This always works.

    Args:
        make: takes an env of the task, and returns a function from an observation of shape `(6,)`
            to an action of shape `(2,)`, in fractions of the torque limits. `make` is called again
            for each episode, so the returned function may keep state. The env is only for reading
            settings and spaces; the episode runs on another one.
    """

    def __init__(self, make: Callable[[Any], Any]) -> None:
        self.make = make


class Wrapped:
    """An agent that acts on a wrapped env, such as one with more features or discrete actions.

    Args:
        agent: an agent of any kind that `run` accepts.
        *wrappers: the wrappers, innermost first. Each takes an env and returns the wrapped env, and
            is a wrapper class, a function, or the "package.module:name" of either. The last may
            return a Stable-Baselines3 `VecEnv`. They are applied afresh in each episode.
        **picture: the env's rendering arguments, for wrappers that need frames: `width` and
            `height` in pixels and `overlay`, or just `render_mode="rgb_array"`.
    """

    def __init__(self, agent: Any, *wrappers: Wrap | str, **picture: Any) -> None:
        for key in picture:
            one_of("argument of Wrapped", key, ("render_mode", "width", "height", "overlay"))
        self.agent, self.wrappers = agent, wrappers
        self.picture = picture and {"render_mode": "rgb_array"} | picture


class View(NamedTuple):
    """How an agent sees an episode: through its wrappers, around an env of the nominal task."""

    task: Task
    wrappers: Sequence[Wrap] = ()
    picture: Mapping[str, Any] = {}

    def bare_env(self) -> Env:
        return make_env(self.task, **self.picture)

    def around(self, env: Any) -> Any:
        for wrap in self.wrappers:
            env = wrap(env)
            if not hasattr(env, "observation_space"):
                raise InputError(f"a wrapper must return an env, got {env!r}")
        return env


class _Refused(InputError):
    """An error that already names the agent and a remedy."""


@dataclass(frozen=True, eq=False)
class Entrant:
    """One controller or agent of a row."""

    make: Callable[..., Any]  # takes an env, and returns a function or an object with `predict`
    source: str | None = None  # SHIPPED, or the hash of its files if they are all that it is
    name: str = ""  # of its row
    member: int = 0  # its index among the row's training seeds
    limit: tuple[float, float] | None = None  # the only torque limit at which it runs, if any
    is_told: bool = False  # whether it is built for each episode's true pendulum
    is_factory: bool = False  # whether `make` is the user's own
    wrappers: Sequence[Wrap] = ()
    picture: Mapping[str, Any] = field(default_factory=dict)
    notes: Sequence[str] = ()

    @property
    def is_shipped(self) -> bool:
        return self.source == SHIPPED

    @cached_property
    def is_portable(self) -> bool:
        """Whether it can be sent to another process."""
        try:
            cloudpickle.dumps(self)
        except Exception:  # a user's object can raise anything
            return False
        return True

    def serves(self, task: Task) -> bool:
        return self.limit is None or limit_text(self.limit) == limit_text(task.torque_limit)

    def view(self, task: Task) -> View:
        return View(task, self.wrappers, self.picture)

    def policy(self, env: Env, seed: int) -> Policy:
        """Build a fresh policy for the episode with this seed, and seed the global generators."""
        _seed_generators(seed)
        env.action_space.seed(seed)
        with nullcontext() if self.is_shipped else refusing(self.name):
            agent = self.make(env)
            if isinstance(agent, Controller):
                if not agent._is_made_for(env.unwrapped.task):  # type: ignore[attr-defined]
                    raise Unsupported("it was set up for another torque limit or frame_skip")
                agent.set_random_seed(seed)
            has_our_predict = getattr(type(agent), "predict", None) is Controller.predict
            policy: Policy = agent if has_our_predict else as_policy(agent)
        _seed_generators(seed)  # again, as building may have drawn from them, or imported PyTorch
        return policy

    def policies(self, task: Task, seeds: range, batching: str) -> list[Policy]:
        """Build the policies that play the episodes with these seeds side by side."""
        env = make_env(task)
        return [self.policy(env, seed) for seed in (seeds[:1] if batching == BATCHED else seeds)]


@contextmanager
def refusing(name: str) -> Iterator[None]:
    """Turn whatever a user's agent raises into an error that names the agent and a remedy."""
    try:
        yield
    except (Unsupported, MissingExtra) as error:
        raise type(error)(f"agent {name!r}: {error}") from None
    except Exception as error:
        if isinstance(error, _Refused | JobFailed) or is_machine_fault(error):
            raise
        problem = error if isinstance(error, InputError) else describe(error)
        hint = "" if is_known(name.partition("+")[0]) else f". {_FACTORY_HINT}"
        raise _Refused(f"agent {name!r}: {problem}{hint}") from error


@contextmanager
def generators_restored() -> Iterator[None]:
    """Restore the global random generators on exit. Threads share them, and so enter in turn.

    Otherwise every training that follows a benchmark would start from the same weights.
    """
    with _GENERATORS_OWNER:
        python, numpy = random.getstate(), np.random.get_state()  # noqa: NPY002
        torch = sys.modules["torch"].get_rng_state() if "torch" in sys.modules else None
        try:
            yield
        finally:
            random.setstate(python)
            np.random.set_state(numpy)  # noqa: NPY002
            if torch is not None:
                sys.modules["torch"].set_rng_state(torch)
            elif "torch" in sys.modules:  # PyTorch was imported meanwhile, so give it a random seed
                sys.modules["torch"].default_generator.seed()


def _seed_generators(seed: int) -> None:
    random.seed(seed)
    np.random.seed(seed)  # noqa: NPY002
    if "torch" in sys.modules:
        sys.modules["torch"].default_generator.manual_seed(seed)


def digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()[:16]
