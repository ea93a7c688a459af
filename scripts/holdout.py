"""Measure one trained agent on MuJoCo, on the benchmark's seeds, which training never sees."""

import json
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from nnm_gym import ENV_ID, __version__, controllers
from nnm_gym.benchmark.entrants.freezing import digest
from nnm_gym.physics.model import untimed

EPISODES = 100


class Trial(NamedTuple):
    folder: Path  # of a run
    start: str = "hanging"
    limit: float | None = None  # by default, the one that it was trained for


class Score(NamedTuple):
    success: float  # %
    time: float  # s, the median swing-up time
    settled: float  # %

    def __str__(self) -> str:
        time = f"{self.time:.2f} s" if np.isfinite(self.time) else "∞"
        return f"{self.success:.0f}%, {time}"


def score(trial: Trial) -> Score:
    """It is kept beside the agent."""
    path = trial.folder / "agent.npz"
    name = f"{__version__}-{digest(path.read_bytes())}-{trial.start}-{trial.limit}"
    kept = trial.folder / f"measured-{name}.json"
    if not kept.exists():
        with warnings.catch_warnings(action="ignore"):
            kept.write_text(json.dumps(_measure(controllers.Agent.load(path), trial)))
    return Score(*json.loads(kept.read_text()))


def _measure(agent: controllers.Agent, trial: Trial) -> Score:
    """Each episode runs on MuJoCo until it has been upright for 3 s, or to its end.

    Most of an episode is the hold after that, which is not chaotic. The numba back end runs it to
    the time limit, and an episode that drops there has failed.
    """
    kind = controllers.FVIController if agent.is_value else controllers.AgentController
    settings: Any = {"torque_limit": trial.limit or agent.torque_limit, "start": trial.start}
    env: Any = gym.make(ENV_ID, **settings)
    policy, ends = kind(env, agent), []
    for seed in range(EPISODES):
        (observation, info), state, left = env.reset(seed=seed), None, env.spec.max_episode_steps
        with untimed():
            while left and not info["is_success"]:
                action, state = policy.predict(observation, state)
                observation, _, _, _, info = env.step(action)
                left -= 1
        ends.append((env.unwrapped.state, info["swing_up_time"], info["settle_time"], left))
    states, times, settle_times, lefts = map(np.array, zip(*ends, strict=True))

    holds: Any = gym.make_vec(ENV_ID, EPISODES, backend="numba", num_threads=1, **settings)
    (observations, _), state = holds.reset(options={"state": states}), None
    settled = np.isfinite(settle_times)
    for step in range(lefts.max()):
        actions, state = policy.predict(observations, state)
        observations, rewards, _, _, info = holds.step(actions)
        times[(step < lefts) & (rewards < 0.5)] = np.inf  # only upright earns as much
        settled |= (step < lefts) & np.isfinite(info["settle_time"])
    held = np.isfinite(times)
    return Score(100 * held.mean(), float(np.median(times)), 100 * (held & settled).mean())
