"""Record a controller's episodes as a Minari dataset."""

import shutil
import warnings
from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np

from nnm_gym import ENV_ID
from nnm_gym.agents.admission import admit
from nnm_gym.agents.entrant import Entrant
from nnm_gym.agents.episodes import run_episode
from nnm_gym.envs.disturbances import TorqueNoise
from nnm_gym.envs.task import Task
from nnm_gym.support.checks import InputError, positive, require_extra
from nnm_gym.support.progress import progress_bar

_RANDOM_EPISODES = 100


class _Recorder(gym.Wrapper[Any, Any, Any, Any]):
    """Records the actions that reach the env, so that a replay gives the same observations."""

    def reset(self, **options: Any) -> Any:
        self.first = self.env.reset(**options)
        self.steps: list[tuple[Any, ...]] = []
        return self.first

    def step(self, action: Any) -> Any:
        action = np.clip(action, -1, 1).astype(np.float32)
        self.steps.append((action, *self.env.step(action)))
        return self.steps[-1][1:]

    def episode(self) -> dict[str, Any]:
        actions, observations, rewards, ends, truncations, infos = zip(*self.steps, strict=True)
        infos = (self.first[1], *infos)
        return {
            "observations": np.array([self.first[0], *observations]),
            "actions": np.array(actions),
            "rewards": list(rewards),
            "terminations": list(ends),
            "truncations": list(truncations),
            "infos": {key: np.array([info[key] for info in infos]) for key in infos[0]},
        }


def record_dataset(
    name: str, entrant: Entrant, task: Task, seeds: Sequence[int], noise: float
) -> tuple[Path, int]:
    """Record an episode for each seed. Returns the dataset's folder and the number of successes."""
    require_extra("data", "minari", "h5py")
    from minari import create_dataset_from_buffers
    from minari.data_collector import EpisodeBuffer
    from minari.dataset.minari_dataset import parse_dataset_id
    from minari.storage.datasets_root_dir import get_dataset_path

    try:
        parse_dataset_id(name)
    except (ValueError, TypeError):
        raise InputError(f"a dataset's ID has the form [NAMESPACE/]NAME-vN, got {name!r}") from None
    if (path := Path(get_dataset_path(name))).exists():
        raise InputError(f"the dataset {name} exists already, in {path}; choose another ID")
    noise = positive("action noise", noise, or_zero=True)
    admit(entrant, task)

    arguments = asdict(task)  # Minari stores them as JSON
    if task.rig.is_exact:
        del arguments["rig"]
    env = gym.make(ENV_ID, **arguments)
    recorder, successes = _Recorder(env), 0
    noisy = TorqueNoise(recorder, noise)
    text = f"{entrant.name} on {ENV_ID}, with action noise of {noise:g} of the torque limit."
    about = {"description": text, "requirements": ["nnm-gym"], **_reference_scores(task)}
    with warnings.catch_warnings(action="ignore"):  # Minari asks for an author and a link
        dataset = create_dataset_from_buffers(name, [], env, env, entrant.name, **about)
    try:
        with progress_bar("Collecting") as report:
            for done, seed in enumerate(seeds, 1):
                run = run_episode(noisy, entrant.policy(env, seed), seed, view=entrant.view(task))
                if run.error:
                    raise InputError(f"{entrant.name} failed on seed {seed} {run.error}")
                dataset.update_dataset_from_buffer([EpisodeBuffer(seed=seed, **recorder.episode())])
                successes += run.info["is_success"]
                report(done / len(seeds))
    except BaseException:
        shutil.rmtree(path)  # an unfinished dataset must not pass for a whole one
        raise
    return path, successes


def _reference_scores(task: Task) -> dict[str, float]:
    """Compute the episode returns that Minari normalises to 0 and 1.

    They are the return of random torques, and that of being upright throughout. Neither depends on
    a controller, so scores can be compared across releases.
    """
    envs = gym.make_vec(ENV_ID, _RANDOM_EPISODES, backend="numba", num_threads=1, **vars(task))
    envs.reset(seed=0)
    draw = np.random.default_rng(0).uniform
    rewards = (envs.step(draw(-1, 1, (_RANDOM_EPISODES, 2)))[1] for _ in range(task.max_steps))
    least = float(sum(each.mean() for each in rewards))
    return {
        # In an episode that is too short to fall in, random torques earn the maximum too.
        "ref_min_score": least if least < task.max_steps else 0.0,
        "ref_max_score": float(task.max_steps),
        "num_episodes_average_score": _RANDOM_EPISODES,
    }
