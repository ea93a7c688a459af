"""Measure one trained agent on MuJoCo, on the benchmark's seeds, which training never sees."""

import hashlib
import json
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from nnm_gym import ENV_ID, __version__, controllers
from nnm_gym.agents.world import task_with_default_time

EPISODES = 100


class Score(NamedTuple):
    success: float  # %
    time: float  # s, the median swing-up time
    settled: float  # %


def score(folder: Path) -> Score:
    """Of the best checkpoint in a run's folder, from hanging. It is kept beside the agent."""
    path = folder / "agent.npz"
    digest = hashlib.sha256(path.read_bytes()).hexdigest()[:16]
    kept = folder / f"measured-{__version__}-{digest}.json"
    if not kept.exists():
        with warnings.catch_warnings(action="ignore"):
            kept.write_text(json.dumps(_measure(controllers.Agent.load(path))))
    return Score(*json.loads(kept.read_text()))


def _swing_up(envs: list[Any], policy: controllers.Controller) -> tuple[list[Any], Any]:
    """Each env's last `info`, and the steps that it has left. One `predict` serves them all."""
    seen, infos = map(list, zip(*(env.reset(seed=i) for i, env in enumerate(envs)), strict=True))
    lefts, state = np.full(len(envs), envs[0].spec.max_episode_steps), None
    rising = np.arange(len(envs))
    while len(rising):
        actions, state = policy.predict([seen[i] for i in rising], state)
        for i, action in zip(rising, actions, strict=True):
            seen[i], _, _, _, infos[i] = envs[i].step(action)
        lefts[rising] -= 1
        still = [lefts[i] > 0 and not infos[i]["is_success"] for i in rising]
        rising, state = rising[still], tuple(part[still] for part in state)
    return infos, lefts


def _measure(agent: controllers.Agent) -> Score:
    """Each episode runs on MuJoCo until it has been upright for 3 s, or to its end.

    Most of an episode is the hold after that, which is not chaotic. The numba back end runs it to
    the time limit, and an episode that drops there has failed.
    """
    kind = controllers.FVIController if agent.is_value else controllers.AgentController
    settings: Any = {"torque_limit": agent.torque_limit}
    settings["time_limit"] = task_with_default_time(**settings).time_limit
    envs: list[Any] = [gym.make(ENV_ID, **settings) for _ in range(EPISODES)]
    policy = kind(envs[0], agent)
    infos, lefts = _swing_up(envs, policy)
    states = np.array([env.unwrapped.state for env in envs])
    times = np.array([info["swing_up_time"] for info in infos])
    settled = np.isfinite([info["settle_time"] for info in infos])

    holds: Any = gym.make_vec(ENV_ID, EPISODES, backend="numba", num_threads=1, **settings)
    (observations, _), state = holds.reset(options={"state": states}), None
    for step in range(lefts.max()):
        actions, state = policy.predict(observations, state)
        observations, rewards, _, _, info = holds.step(actions)
        times[(step < lefts) & (rewards < 0.5)] = np.inf  # only upright earns as much
        settled |= (step < lefts) & np.isfinite(info["settle_time"])
    held = np.isfinite(times)
    return Score(100 * held.mean(), float(np.median(times)), 100 * (held & settled).mean())
