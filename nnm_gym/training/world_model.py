"""`world-model`: PPO inside a learned model of the env, with ever weaker motors.

Each round plays a few real episodes, fits the model to all steps so far, and trains the policy in
the model. The learner sees a Gymnasium env and its torque limit, and nothing else of the task.
"""

import copy
import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
import torch
from stable_baselines3 import PPO
from stable_baselines3.common.logger import Logger
from stable_baselines3.common.torch_layers import create_mlp
from torch import Tensor, nn

from nnm_gym.training.learned_env import ImaginedEnv, Steps, WorldModel
from nnm_gym.training.model_free import Hooks, compressed, tuned
from nnm_gym.training.soap import Soap
from nnm_gym.training.tuning import Tuning

PPO_TUNING = Tuning(
    steps=0,
    observation_scale=4.0,
    learning_rate=1.2e-3,
    actor=(64, 64, 64),
    critic=(64, 64, 64),
    rollout=16,
    gae_lambda=0.8,
    bound_penalty=0.1,
    ramp=0.3,
)
# Actions are compared by the critic's slope, which a smooth activation makes less noisy.
_NETWORK = {"activation_fn": nn.SiLU, "optimizer_class": Soap, "optimizer_kwargs": {}}
_NOISE = 0.4  # the noise on a real episode's actions is drawn between zero and this
_IMAGINED_HORIZONS = 1.6  # the mean length of an imagined episode, in discount horizons


class Stage(NamedTuple):
    """The sizes of the training at one torque limit.

    Attributes:
        torque_limit: The torque of a full action, for each motor.
        env_steps: The real steps to take.
        actions: The imagined actions that PPO learns from.
        rounds: The number of rounds over which those two are spread.
        updates: The model's gradient steps in each round.
        episode: The most env steps of a real episode.
        hold: The env steps for which an imagined action is held.
        horizon: The time constant of the discount, in env steps.
        curiosity: The weight of a bonus for observations that have rarely been seen.
        forecast: The most env steps of an imagined episode. In a long one the model drifts to
            impossible observations, and a policy would learn to seek the rewards predicted there.
    """

    torque_limit: tuple[float, ...]
    env_steps: int
    actions: int
    rounds: int
    updates: int
    episode: int
    hold: int
    horizon: float
    curiosity: float = 0.0
    forecast: float = math.inf


class WorldModelLearner:
    """Learns a policy from few steps, for a deterministic env whose episodes never terminate.

    Args:
        make_env: Returns the env for a stage's torque limit. Its observations are vectors that
            hold the whole state, and its actions lie within [−1, 1].
        stages: What to train, from strong motors to weak ones.
        seed: The seed of the networks, the noise and the env.

    Attributes:
        rounds: The number of rounds that are done.
        env_steps: The number of real steps taken.
    """

    def __init__(
        self, make_env: Callable[[Any], gym.Env[Any, Any]], stages: Sequence[Stage], seed: int
    ) -> None:
        self._make_env, self.stages, self._seed = make_env, list(stages), seed
        self.rounds, self.env_steps = 0, 0
        self._seen: list[Steps] = []
        self._weights: dict[str, Tensor] = {}  # of PPO's networks
        self._torque_limit = self.stages[0].torque_limit  # that they were last trained with

    @property
    def _scales(self) -> Tensor:
        """The factors that turn an observation into the input of PPO's networks."""
        return PPO_TUNING.observation_scale / self._model.unit

    def learn(self, after_round: Callable[[], object] = lambda: None) -> None:
        """Do the rounds that remain, and call `after_round` at the end of each."""
        earlier_rounds = 0
        for stage in self.stages:
            if (done := self.rounds - earlier_rounds) < stage.rounds:
                with self._make_env(stage.torque_limit) as env:
                    self._learn_stage(stage, env, done, after_round)
            earlier_rounds += stage.rounds

    def _learn_stage(
        self, stage: Stage, env: gym.Env[Any, Any], done: int, after_round: Callable[[], object]
    ) -> None:
        seed = (self._seed + self.env_steps) % 2**32
        torch.manual_seed(seed)
        env.reset(seed=seed)
        shares = np.diff(np.linspace(0, stage.env_steps, stage.rounds + 1).round()).astype(int)
        if not self._seen:  # the networks take their units from some steps under noise alone
            self._play(env, stage, shares[0] // 2, lambda observation: 0.0)
            self._model = WorldModel(self._seen[0])
            shares[0] -= self.env_steps

        tuning, length = PPO_TUNING, _IMAGINED_HORIZONS * stage.horizon
        rollouts = math.ceil(stage.actions / (stage.rounds * tuning.num_envs * tuning.rollout))
        per_round = rollouts * tuning.num_envs * tuning.rollout
        tuning = tuning._replace(steps=per_round * stage.rounds)
        imagined = ImaginedEnv(self._model, tuning.num_envs, stage.hold, length, stage.forecast)
        imagined.curiosity = stage.curiosity
        discount = math.exp(-stage.hold / stage.horizon)
        recipe = tuned(PPO, tuning, imagined, discount, self._scales.double().numpy())
        recipe.options["policy_kwargs"].update(_NETWORK)
        ppo = recipe.model(seed)
        ppo.set_logger(Logger(None, []))
        ppo.policy.load_state_dict(self._weights, strict=False)
        ppo.num_timesteps = done * per_round
        self._weights = ppo.policy.state_dict()  # which shares their memory
        self._actor = nn.Sequential(*ppo.policy.mlp_extractor.policy_net, ppo.policy.action_net)
        first, last = torch.tensor(self._torque_limit), torch.tensor(stage.torque_limit)

        def begin_round() -> None:
            self._play(env, stage, shares[ppo.num_timesteps // per_round], self.act)
            imagined.start_from(self._model.fit(self._all_steps(), stage.updates))

        def end_round() -> None:
            self.rounds += 1
            if ppo.num_timesteps == tuning.steps:
                self._torque_limit = stage.torque_limit
            after_round()

        def before_rollout(ppo: PPO) -> None:
            if ppo.num_timesteps % per_round == 0 and ppo.num_timesteps > done * per_round:
                end_round()
                begin_round()
            ramp = min(ppo.num_timesteps / (tuning.ramp * tuning.steps), 1)
            imagined.torque_limit = first ** (1 - ramp) * last**ramp

        compare = partial(self._compare_actions, imagined, tuning.value_scale * (1 - discount))
        begin_round()
        callbacks = [*recipe.callbacks, Hooks(before_rollout, compare)]
        ppo.learn(tuning.steps - ppo.num_timesteps, callbacks, reset_num_timesteps=False)
        end_round()

    def _play(
        self, env: gym.Env[Any, Any], stage: Stage, steps: int, act: Callable[[Any], Any]
    ) -> None:
        """Take so many real steps with noise on the actions, and keep them."""
        edge = self._model.edge.numpy() if self._seen else np.inf
        rows: list[tuple[Any, ...]] = []
        while len(rows) < steps:
            observation, _ = env.reset()
            level = _NOISE * (torch.rand(()).item() if self._seen else 1)
            for step in range(min(stage.episode, steps - len(rows))):
                if step % stage.hold == 0:
                    noise = level * torch.randn(len(stage.torque_limit)).numpy()
                action = np.clip(act(observation) + noise, -1, 1)
                after, reward, terminated, truncated, _ = env.step(action)
                rows.append((observation, action * stage.torque_limit, after, reward, step == 0))
                if terminated or truncated or (np.abs(after) >= edge).any():
                    break
                observation = after
        columns = (np.array(column, np.float32) for column in zip(*rows, strict=True))
        self._seen.append(Steps(*map(torch.from_numpy, columns)))
        self.env_steps += len(rows)

    def _all_steps(self) -> Steps:
        return Steps(*map(torch.cat, zip(*self._seen, strict=True)))

    @torch.no_grad()
    def _compare_actions(self, imagined: ImaginedEnv, reward_scale: float, ppo: Any) -> None:
        """Replace PPO's advantages by how much better each action is than the opposite deviation.

        A weak action changes the value far less than the critic's error varies between states, so
        the usual advantage is nearly all noise. Two successors of one state share that error.
        """

        def value_of(inputs: Tensor, actions: Tensor) -> Tensor:
            after, rewards, is_out = imagined.look_ahead(inputs / self._scales, actions)
            values = ppo.policy.predict_values(after * self._scales)[:, 0]
            return reward_scale * rewards + ppo.gamma * ~is_out * values

        buffer = ppo.rollout_buffer
        for step, inputs in enumerate(torch.from_numpy(buffer.observations)):
            taken = torch.from_numpy(buffer.actions[step])
            opposite = 2 * self._actor(inputs) - taken
            buffer.advantages[step] = (value_of(inputs, taken) - value_of(inputs, opposite)).numpy()
        buffer.advantages = compressed(buffer.advantages)

    @torch.no_grad()
    def act(self, observation: Any) -> Any:
        """Return the policy's action for an observation, without noise."""
        inputs = torch.as_tensor(observation).float() * self._scales
        return self._actor(inputs).clamp(-1, 1).numpy()

    def policy(self) -> nn.Sequential:
        """Return a copy of the policy's network, which maps observations to unclipped actions."""
        network: Any = copy.deepcopy(self._actor)
        network[0].weight.data *= self._scales
        return network

    def state_dict(self) -> dict[str, Any]:
        """Return all that has been seen and learned, for `torch.save`."""
        return {
            "seen": self._all_steps()._asdict(),
            "model": self._model.state_dict(),
            "weights": self._weights,
            "actor": self._actor.state_dict(),
            "torque_limit": self._torque_limit,
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Take over what `state_dict` returned."""
        self._seen = [Steps(**state["seen"])]
        self.env_steps = len(self._seen[0].reward)
        self._model = WorldModel(self._seen[0])
        self._model.load_state_dict(state["model"])
        self._weights, self._torque_limit = state["weights"], state["torque_limit"]
        sizes = len(self._model.unit), len(self._torque_limit), list(PPO_TUNING.actor)
        self._actor = nn.Sequential(*create_mlp(*sizes, nn.SiLU))
        self._actor.load_state_dict(state["actor"])
