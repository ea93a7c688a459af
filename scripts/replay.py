"""Score a blind replay of a policy's swing-up, followed by an LQR, beside the policy itself.

    python scripts/replay.py

The ladder's starts are much alike, so with strong motors a replay scores well there. The ladder
from anywhere must tell the two apart.
"""

from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
from pages import write_csv

from nnm_gym import RUNGS, benchmark, controllers
from nnm_gym.agents.episodes import run_episode
from nnm_gym.benchmark.ladder import EPISODES, STARTS
from nnm_gym.controllers.layers.catch import lqr
from nnm_gym.envs.task import make_env, make_task
from nnm_gym.support.checks import Array, Unsupported

# ppo-sparse is the fastest with strong motors, and fvi has an agent for every rung.
CASES = (("ppo-sparse", "ladder"), ("ppo-sparse", "ladder-anywhere"), ("fvi", "ladder-anywhere"))
RECORDING_SEED = 1000  # the benchmark does not use it


def recording(policy: str, rung: float) -> Array:
    """The actions of one swing-up from hanging."""
    env = make_env(task := make_task(rung))
    course = run_episode(env, controllers.make(policy, env), RECORDING_SEED)
    return course.commands[: round(course.metrics["swing_up_time"] / task.dt)] / rung


def replay(actions: Array, env: Any) -> Any:
    task, recorded = env.unwrapped.task, iter(actions)
    gain, _ = lqr(task.pendulum, np.array(task.torque_limit), task.dt)

    def act(observation: Array) -> Array:
        cos1, sin1, cos2, sin2, v1, v2 = observation
        lean = np.arctan2(-sin1, -cos1), np.arctan2(sin2, cos2), v1, v2
        return next(recorded, -gain @ lean / task.torque_limit)

    return act


def points(policy: str, suite: str) -> list[list[object]]:
    """The points of the policy and of its replay, on each rung that the policy has an agent for."""
    replays = {}
    for rung in RUNGS:
        with suppress(Unsupported):
            replays[rung] = benchmark.Factory(partial(replay, recording(policy, rung)))
    # The quick suite runs the one training seed that was recorded, where a ladder would pool five.
    options: Any = {"torque_limits": RUNGS, "seeds": EPISODES, "start": STARTS[suite]}
    agents = {"replay": replays}
    results = benchmark.run(controllers=[policy], agents=agents, published=True, **options)
    (own,), (blind,) = (results.scores(suite)[name].round(1) for name in (policy, "replay"))
    rows = zip(RUNGS, own, blind, strict=True)
    return [[policy, suite, *row] for row in rows if row[0] in replays]


if __name__ == "__main__":
    header = ["policy", "suite", "torque_limit", "policy_points", "replay_points"]
    write_csv("replay", header, [row for case in CASES for row in points(*case)])
