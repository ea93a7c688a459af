"""The forms in which an agent is given, and the one that every adapter ends in."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from nnm_gym.envs.rendering import PICTURE_SETTINGS
from nnm_gym.support.checks import InputError, one_of

Wrap = Callable[[Any], Any]

SHIPPED = "shipped"  # the `source` of a baseline
WRAPPER_HINT = "specify its wrappers with benchmark.Wrapped(agent, *wrappers) or --wrapper"
_FACTORY_HINT = (
    "A factory always works. Pass it as benchmark.Factory(make) or --agent module:make: "
    "def make(env): policy = <load yours>; return lambda observation: <its action, 2 numbers>"
)


class Factory:
    """An agent given as a function that builds a policy for each episode.

    This form always works. Every other kind of agent is adapted to it.

    Args:
        make: takes an env of the task, and returns a function from an observation of shape `(6,)`
            to an action of shape `(2,)`, in fractions of the torque limits. `make` is called again
            for each episode, so the returned function may keep state. The env is only for reading
            settings and spaces; the episode runs on another one.

    Attributes:
        make: the function that was passed.
    """

    def __init__(self, make: Callable[[Any], Any]) -> None:
        self.make = make


@dataclass(eq=False)
class Adapted(Factory):
    """The factory that an adapter makes of an agent, with what it found out about that agent.

    Attributes:
        make: takes an env, and returns a fresh policy.
        source: the hash of the agent's files, if any, or `SHIPPED`.
        has_user_code: whether the agent holds the user's code, so that its contents must be hashed
            and its actions tested.
        wrappers: each takes an env, and returns it wrapped as the policy expects.
        picture: the env's rendering arguments, if the wrappers need frames.
        trained_for: the torque_limit, pendulum and frame_skip of its training, where known.
        env_steps: the env steps of 20 ms that it has learned from, if known.
        notes: remarks that help to interpret the agent's score.
    """

    make: Callable[..., Any]
    source: str = ""
    has_user_code: bool = False
    wrappers: Sequence[Wrap] = ()
    picture: Mapping[str, Any] = field(default_factory=dict)
    trained_for: Mapping[str, Any] = field(default_factory=dict)
    env_steps: int | None = None
    notes: Sequence[str] = ()


class Wrapped:
    """An agent that acts on a wrapped env, such as one with more features or discrete actions.

    Args:
        agent: an agent of any kind that `run` accepts.
        *wrappers: the wrappers, innermost first. Each takes an env and returns the wrapped env, and
            is a wrapper class, a function, or the "package.module:name" of either. The last may
            return a Stable-Baselines3 `VecEnv`. They are applied afresh in each episode.
        **picture: the env's rendering arguments, for wrappers that need frames: `width` and
            `height` in pixels and `overlay`, or just `render_mode="rgb_array"`.

    Attributes:
        agent: the agent that was passed.
        wrappers: the wrappers that were passed.
        picture: the rendering arguments, including `render_mode`, or an empty dict.
    """

    def __init__(self, agent: Any, *wrappers: Wrap | str, **picture: Any) -> None:
        for key in picture:
            one_of("argument of Wrapped", key, PICTURE_SETTINGS)
        self.agent, self.wrappers = agent, wrappers
        self.picture = picture and {"render_mode": "rgb_array"} | picture


def refusal(name: str, problem: object) -> InputError:
    return InputError(f"agent {name!r}: {problem}. {_FACTORY_HINT}")
