"""Trains Stable-Baselines3's PPO or SAC in a run's folder, and exports networks as `Agent`s."""

import copy
import pickle
import warnings
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import torch
from stable_baselines3 import SAC
from stable_baselines3.common.logger import Logger
from stable_baselines3.common.vec_env import VecNormalize, sync_envs_normalization
from torch import nn

from nnm_gym.controllers.learned.agent import RAW, SHOULDER_SPEED, Agent
from nnm_gym.envs.task import Task
from nnm_gym.physics.stored import Stored
from nnm_gym.support.checks import InputError, describe
from nnm_gym.support.files import replacing
from nnm_gym.training.callback import note_env_steps
from nnm_gym.training.model_free import Hooks
from nnm_gym.training.plain_policies import Folded
from nnm_gym.training.policies import Mirrored
from nnm_gym.training.recipes import recipe_of
from nnm_gym.training.runs import BEST_MODEL, CHECKPOINT, REPLAY, Evaluation, Run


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
