"""PPO and SAC for `nnm-gym train`: the stock, model-free and aided recipes, and their learner."""

import copy
import math
import pickle
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import asdict, replace
from functools import partial
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np
import torch
from gymnasium.vector.utils import batch_space
from stable_baselines3 import PPO, SAC
from stable_baselines3.common.logger import Logger
from stable_baselines3.common.utils import LinearSchedule
from stable_baselines3.common.vec_env import VecEnv, VecNormalize, sync_envs_normalization
from torch import nn

from nnm_gym import ENV_ID
from nnm_gym.controllers.learned.agent import RAW, SHOULDER_SPEED, Agent
from nnm_gym.controllers.learned.features import MomentumFeatures
from nnm_gym.controllers.learned.fvi import LookAhead
from nnm_gym.envs.randomisation import unknown_pendulum
from nnm_gym.envs.sb3 import SB3VecEnv
from nnm_gym.envs.task import Task, weakness
from nnm_gym.physics.linear import slowness
from nnm_gym.physics.stored import Stored
from nnm_gym.support.checks import Array, InputError, describe
from nnm_gym.support.files import replacing
from nnm_gym.training.aids import Arrival, Batch, MixedStarts, pair_advantages
from nnm_gym.training.callback import note_env_steps
from nnm_gym.training.model_free import FAST_NETWORK, Hooks, Recipe, tuned
from nnm_gym.training.plain_policies import Folded
from nnm_gym.training.policies import LookAheadSACPolicy, Mirrored, RelativePPOPolicy
from nnm_gym.training.runs import BEST_MODEL, CHECKPOINT, REPLAY, Evaluation, Run
from nnm_gym.training.tuning import Tuning

AIDED_PPO: dict[str, Any] = {
    "learning_rate": LinearSchedule(3e-3, 0.0, 1.0),
    "n_steps": 32,
    "batch_size": 1024,
    "n_epochs": 2,
    "gae_lambda": 0.8,
    "vf_coef": 1.0,
}
AIDED_SAC: dict[str, Any] = {
    "learning_rate": LinearSchedule(4e-3, 0.0, 1.0),
    "learning_starts": 10_000,
    "buffer_size": 100_000,  # small, since n-step returns go stale as the actor learns
    "batch_size": 1024,
    "n_steps": 4,
    "tau": 0.2,
    "ent_coef": 0.0005,
}
_AIDED_ENVS = 512
_AIDED_EPISODE = 8.0  # s; it may be shorter than a swing-up, since it starts at any stage of one
_STOCK_BUFFER = 1_000_000  # Stable-Baselines3's default
_SPEED_SCALES = 0.2, 0.1  # s/rad, which bring the speeds of a swing-up to order one
_UPRIGHT_EPISODE = 2.5  # s for a start from upright; by then it has fallen or is balanced
_LEAST_SPREAD = 0.01  # rad and rad/s around upright, the env's default
_PENDULUM_SEED = 2_000_000  # far from the benchmark's seeds


def recipe_of(run: Run) -> Recipe:
    """Return the recipe of a PPO or SAC run, with a new env."""
    algorithm = PPO if run.algorithm == "ppo" else SAC
    if run.tuning is not None:
        earlier = run.warm_start[-1].torque_limit if run.warm_start else None
        return model_free(algorithm, run.tuning, run.task, earlier)
    recipe = _aided(run) if run.recipe == "aided" else _stock(run)
    if algorithm is PPO:
        return recipe
    # Every checkpoint stores the replay buffer, so it is no larger than the run needs.
    buffer = min(run.steps + recipe.env.num_envs, recipe.options.get("buffer_size", _STOCK_BUFFER))
    return recipe._replace(options={**recipe.options, "buffer_size": buffer})


def _sub_envs(num_envs: int, **settings: Any) -> Batch:
    options: Any = {"backend": "numba", "num_threads": 1, "autoreset_mode": "Disabled"}
    return gym.make_vec(ENV_ID, num_envs, **options, **settings)


def _stock(run: Run) -> Recipe:
    """Stable-Baselines3's defaults, with PyTorch's faster implementation of the same Adam."""
    algorithm, num_envs, eps = (PPO, 8, 1e-5) if run.algorithm == "ppo" else (SAC, 1, 1e-8)
    env: VecEnv = SB3VecEnv(_sub_envs(num_envs, **vars(run.task)))
    if run.recipe == "normalised":
        env = VecNormalize(env, clip_obs=math.inf)  # an exported agent has no layer that clips
    adam = {"eps": eps, "fused": True}
    return Recipe(algorithm, "MlpPolicy", env, {"policy_kwargs": {"optimizer_kwargs": adam}})


def _aided(run: Run) -> Recipe:
    """Short episodes of held actions, which start at every stage and are rewarded at the goal."""
    task, duration = run.task, run.hold * run.task.dt
    seconds = _AIDED_EPISODE * slowness(task.pendulum)
    held = replace(task, frame_skip=task.frame_skip * run.hold, time_limit=seconds)
    env = SB3VecEnv(Arrival(MixedStarts(_sub_envs(_AIDED_ENVS, **vars(held))), held))
    features = MomentumFeatures(task.pendulum, task.torque_limit)
    model = {"torque_limit": task.torque_limit, "pendulum": asdict(task.pendulum)}
    network = FAST_NETWORK | {"features_extractor_kwargs": model | {"features": features.NAME}}
    options = {"gamma": math.exp(-duration / features.horizon), "policy_kwargs": network}
    if run.algorithm == "sac":
        network |= {"net_arch": {"pi": [64, 64], "qf": [96, 96]}, "duration": duration}
        return Recipe(SAC, LookAheadSACPolicy, env, AIDED_SAC | options)
    network |= {"net_arch": {"pi": [96, 96], "vf": [128, 128]}, "log_std_init": -1.2}
    advantages = Hooks(after=partial(pair_advantages, LookAhead(task.pendulum, duration), task))
    return Recipe(PPO, RelativePPOPolicy, env, AIDED_PPO | options, [advantages])


def model_free(
    algorithm: Any, tuning: Tuning, task: Task, earlier_limit: Sequence[float] | None = None
) -> Recipe:
    """Return the `tuned` recipe on the pendulum. A curriculum may go on from an `earlier_limit`."""
    slow, hold = slowness(task.pendulum), tuning.held_steps(task)
    settings = vars(task) | _episodes(tuning, task)
    if tuning.unknown:
        random = np.random.default_rng(_PENDULUM_SEED)
        limits = (max(task.torque_limit) * (k % 2) for k in range(tuning.num_envs))
        settings["pendulum"] = [unknown_pendulum(random, limit) for limit in limits]
    if task.rig.is_exact:
        settings["frame_skip"] = task.frame_skip * hold
        envs = _sub_envs(tuning.num_envs, stagger=True, **settings)
    else:
        actions = np.divide(settings["time_limit"], hold * task.dt)
        settings["time_limit"] = 2 * max(settings["time_limit"])  # the wrapper ends the episodes
        envs = _HeldActions(_sub_envs(tuning.num_envs, **settings), hold, tuning.history, actions)

    discount = math.exp(-hold * task.dt / (tuning.horizon * slow * weakness(task) ** 0.5))
    scales = tuning.observation_scale * np.append(np.ones(4), np.multiply(_SPEED_SCALES, slow))
    recipe = tuned(algorithm, tuning, envs, discount, np.tile(scales, tuning.history))
    if not tuning.first_limit:
        return recipe
    first = max(earlier_limit or [tuning.first_limit * task.pendulum.peak_gravity_torque])
    ratio = max(first / max(task.torque_limit), 1)

    def lower_the_limit(model: Any) -> None:
        factor = ratio ** max(1 - model.num_timesteps / (tuning.ramp * tuning.steps), 0)
        limit = tuple(each * factor for each in task.torque_limit)
        if recipe.env.get_attr("task", 0)[0].torque_limit != limit:
            recipe.env.set_attr("torque_limit", limit)

    return recipe._replace(callbacks=[*recipe.callbacks, Hooks(lower_the_limit)])


def _episodes(tuning: Tuning, task: Task) -> dict[str, list[Any]]:
    """The start, its noise and the episode's length, for each sub-env."""
    # The golden ratio spreads each kind of start evenly over the sub-envs, and so over time.
    places = np.arange(tuning.num_envs) * (math.sqrt(5) - 1) / 2 % 1
    is_upright, slow = places < tuning.upright, slowness(task.pendulum)
    starts = np.where(places < tuning.upright + tuning.anywhere, "anywhere", task.start)
    noises = np.full(tuning.num_envs, task.reset_noise_scale)
    if tuning.spread:
        shares = places[is_upright] / tuning.upright
        noises[is_upright] = _LEAST_SPREAD * (tuning.spread / _LEAST_SPREAD) ** shares
    usual = slow * tuning.episode * task.time_limit
    return {
        "start": np.where(is_upright, "upright", starts).tolist(),
        "reset_noise_scale": noises.tolist(),
        "time_limit": np.where(is_upright, _UPRIGHT_EPISODE * slow, usual).tolist(),
    }


class _HeldActions(gym.vector.VectorWrapper):
    """Repeats each action `hold` times behind a rig, and stacks the latest `history` observations.

    A larger `frame_skip` would not do, since the rig would then difference its angles over that
    longer step. The reward is the last step's. Episodes end after `lengths` actions, and the
    first ones sooner, so that the sub-envs are staggered.
    """

    def __init__(self, env: Batch, hold: int, history: int, lengths: Array) -> None:
        super().__init__(env)
        space: Any = env.single_observation_space
        high = np.tile(space.high, history)
        self.single_observation_space = gym.spaces.Box(-high, high, dtype=np.float64)
        self.observation_space = batch_space(self.single_observation_space, self.num_envs)
        self._hold, self._history, self._lengths = hold, history, lengths
        self._frames, self._left = np.zeros((self.num_envs, 6 * history)), lengths.copy()

    def reset(self, *, seed: Any = None, options: Any = None) -> tuple[Array, Any]:
        observations, info = self.env.reset(seed=seed, options=options)
        rows, n = (options or {}).get("reset_mask", ...), self.num_envs
        self._frames[rows] = np.tile(observations[rows], self._history)
        self._left[rows] = self._lengths[rows] * (np.arange(1, n + 1) / n if rows is ... else 1)
        return self._frames.copy(), info

    def step(self, actions: Any) -> Any:
        frames = [self._frames]
        for _ in range(self._hold):
            observations, rewards, terminated, _, info = self.env.step(actions)
            frames.append(observations)
        self._frames = np.hstack(frames[-self._history :])[:, -6 * self._history :]
        self._left -= 1
        return self._frames.copy(), rewards, terminated, self._left <= 0, info


class BaselinesLearner:
    """Trains PPO or SAC, and resumes from the checkpoint in the run's folder.

    A warm start copies the networks of the earlier run's best model. A model-free run copies those
    of the earlier run's last checkpoint instead.
    """

    def __init__(self, run: Run, folder: Path, warm_start: Path | None) -> None:
        self._run, self._folder, self._recipe = run, folder, recipe_of(run)
        if (folder / CHECKPOINT).exists():
            model = self._load(folder / CHECKPOINT)
            if (folder / REPLAY).exists():
                model.load_replay_buffer(folder / REPLAY)
        else:
            name = CHECKPOINT if run.tuning else BEST_MODEL
            source = warm_start and self._load(warm_start / name)
            model = self._recipe.model(run.training_seed)
            if source:
                learned = source.policy.state_dict()
                learned.pop("log_std", None)  # PPO starts again from its initial noise level
                model.policy.load_state_dict(learned, strict=False)
            model.evaluations, model.seconds = [], 0.0  # attributes of the model go into its zip
        self._model = model
        self.evaluations: list[Evaluation] = model.evaluations
        self.seconds: float = model.seconds

    @property
    def steps(self) -> int:
        return self._model.num_timesteps

    def learn(self, logger: Logger, between_updates: Callable[[], None]) -> None:
        callbacks = [Hooks(lambda model: between_updates()), *self._recipe.callbacks]
        self._model.set_logger(logger)
        self._model.learn(self._run.steps - self.steps, callbacks, reset_num_timesteps=False)

    def save(self, is_best: bool) -> None:
        """Write the checkpoint, and a copy of it if it is the best so far."""
        model = self._model
        model.seconds = self.seconds
        note_env_steps(model, self._run.env_steps(self.steps))
        if self._run.algorithm == "sac":
            with replacing(self._folder / REPLAY) as file:
                model.save_replay_buffer(file)
        for name in [CHECKPOINT, BEST_MODEL] if is_best else [CHECKPOINT]:
            if (normaliser := model.get_vec_normalize_env()) is not None:
                with replacing(_statistics_of(self._folder / name)) as file:
                    pickle.dump(normaliser, file)
            with replacing(self._folder / name) as file:
                model.save(file, exclude=["provenance"])  # an older checkpoint's would be stale

    def _load(self, path: Path) -> Any:
        """Load a saved model onto the recipe's env, which takes on its running statistics."""
        env = self._recipe.env
        try:
            if isinstance(env, VecNormalize):
                sync_envs_normalization(VecNormalize.load(str(_statistics_of(path)), env.venv), env)
            # Loading warns that `n_steps` is ignored, but the replay buffer does use it.
            with warnings.catch_warnings(action="ignore", category=UserWarning):
                return self._recipe.algorithm.load(path, env, device="cpu")
        except Exception as error:  # unpickling can raise anything
            raise InputError(f"{path} cannot be loaded ({describe(error)})") from error

    def agent(self, provenance: Mapping[str, Any]) -> Agent:
        """Return the deterministic policy, with any normalisation folded into its first layer."""
        policy, is_sac = self._model.policy, isinstance(self._model, SAC)
        extractor = (policy.actor if is_sac else policy).features_extractor
        body = policy.actor.latent_pi if is_sac else policy.mlp_extractor.policy_net
        head = policy.actor.mu if is_sac else policy.action_net
        settings = {
            **provenance,
            "features": extractor.features.NAME if isinstance(body, Mirrored) else RAW,
            "mirrored": isinstance(body, Mirrored),
            "activation": policy.activation_fn.__name__.lower(),
            "output": "tanh" if is_sac else "clip",
        }
        if not self._run.task.rig.is_exact:
            settings["history"] = policy.observation_space.shape[0] // 6
        if (normaliser := self._model.get_vec_normalize_env()) is not None:
            units = np.sqrt(normaliser.obs_rms.var + normaliser.epsilon)
            if isinstance(body, Folded):
                settings["fold_below"] = float(body.below * units[SHOULDER_SPEED])
                body = body.network
            body = copy.deepcopy(body).double()
            body[0].weight.data /= torch.from_numpy(units)
            body[0].bias.data -= body[0].weight.data @ torch.from_numpy(normaliser.obs_rms.mean)
        return export((body, head), self._run.task, settings)


def _statistics_of(model: Path) -> Path:
    return model.with_name(f"{model.stem}_vecnormalize.pkl")


def export(parts: Iterable[nn.Module], task: Task, settings: Mapping[str, Any]) -> Agent:
    """Return an `Agent` made of the linear layers of `parts`, in order.

    `settings` describe the rest of the network, such as its features and activation function.
    """
    layers = [each for part in parts for each in part.modules() if isinstance(each, nn.Linear)]
    parameters = []
    for layer in layers:
        bias = np.zeros(layer.out_features) if layer.bias is None else layer.bias.detach().numpy()
        parameters += [layer.weight.detach().numpy().T.ravel(), bias]
    widths = [layers[0].in_features, *(layer.out_features for layer in layers)]
    arrays: Any = {
        "torque_limit": np.array(task.torque_limit),
        "parameters": np.concatenate(parameters).astype(np.float32),
    }
    return Agent(Stored(task.pendulum, {**settings, "widths": widths}, arrays))
