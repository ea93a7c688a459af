"""`WeakPendulumChain-v0`: the task on a chain of any number of links."""

import math
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from nnm_gym.envs import task
from nnm_gym.envs.rendering import SIZE
from nnm_gym.envs.single import MujocoSimulation, WeakDoublePendulumEnv
from nnm_gym.envs.task import Tally, Task, Torques, Verdict
from nnm_gym.physics.chain import Chain, lean_of, with_links
from nnm_gym.physics.model import chain_model, watched_fields
from nnm_gym.physics.pendulum import Pendulum
from nnm_gym.support.checks import InputError, numbers, whole


class _ChainSimulation(MujocoSimulation):
    def adopt(self, task: Task) -> None:
        self._chain, self._is_dense = Chain(links=task.links), task.reward == "dense"
        self._adopted_fields = watched_fields(self.model)

    def _judge(self, state: list[float], tally: Tally) -> Verdict:
        x, top = np.array(state), self._chain.max_energy
        q, v = x.reshape(2, -1)
        potential, kinetic = map(float, self._chain.energies(x))
        upright = task.all_upright(q)
        settled = upright and max(math.hypot(*lean_of(q)), math.hypot(*v)) < task.SETTLED
        dense = task.dense_reward(potential / top, kinetic / top, upright)
        reward = dense if self._is_dense else float(upright)
        observation = np.concatenate([np.ravel([np.cos(q), np.sin(q)], order="F"), v])
        return observation, potential + kinetic, reward, task.tallied(tally, upright, settled)


class WeakPendulumChainEnv(WeakDoublePendulumEnv):
    """Swing up a chain of the paper's links, each with a weak motor, and balance it upright.

    The observation is the cosine and sine of each joint's angle, and then the speeds. The reward,
    `info` and the other arguments are those of `WeakDoublePendulumEnv`.

    Args:
        links: The number of links, from 2 to 10.
        torque_limit: The limit in N·m, as one number or as one for each joint.

    Attributes:
        model: The MuJoCo model, which must not be edited.
        data: The MuJoCo data.
        torques: The torques of the last step, in N·m.
    """

    def __init__(
        self,
        links: int = 3,
        torque_limit: ArrayLike = 0.5,
        frame_skip: int = 20,
        time_limit: float | None = None,
        start: str = "hanging",
        reset_noise_scale: float = 0.01,
        reward: str = "dense",
        render_mode: str | None = None,
        width: int = SIZE,
        height: int = SIZE,
        overlay: bool = True,
    ) -> None:
        settings = torque_limit, frame_skip, time_limit, start, reset_noise_scale, reward
        chain = with_links(Pendulum(), whole("links", links, 2))
        super().__init__(*settings, chain, render_mode, width, height, overlay)

    @property
    def links(self) -> int:
        """The number of links."""
        return self._task.links

    @cached_property
    def _simulation(self) -> Any:
        return _ChainSimulation(chain_model(self.links), self._task)

    def _scaled(self, action: Any) -> tuple[Torques, Torques]:
        clipped = numbers("action", action, (self.links,)).clip(-1, 1)
        return tuple(clipped.tolist()), tuple((clipped * self._controls).tolist())

    def _set(self, name: str, value: Any) -> None:
        if name == "pendulum":
            raise InputError("a chain has the paper's links, and takes no other pendulum")
        super()._set(name, value)

    def _follow_the_model(self) -> None:
        if self._is_shared and self._simulation.is_edited():
            raise InputError("a chain's env cannot follow an edit of its model; undo it")
