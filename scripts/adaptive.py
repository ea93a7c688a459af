"""Draw how adaptive learns a pendulum in one episode.

python scripts/adaptive.py
"""

from typing import Any

import gymnasium as gym
import numpy as np
from pages import DOCS

from nnm_gym import ENV_ID, controllers, wrappers
from nnm_gym.envs.randomisation import GRAVITY_TORQUE
from nnm_gym.estimation.terms import LINK_TERMS, TERMS
from nnm_gym.plots.style import save, styled


def draw_first_episode() -> None:
    """Of the suite "unknown" at 3%."""
    env: Any = gym.make(ENV_ID, torque_limit=0.03 * GRAVITY_TORQUE, rig="encoder")
    env = wrappers.UnknownPendulum(env)
    policy = controllers.AdaptiveController(env)
    (observation, info), state, truncated = env.reset(seed=0), None, False
    truth, rows = env.unwrapped.pendulum, []
    while not (truncated or info["is_success"]):
        action, state = policy.predict(observation, state)
        observation, _, _, truncated, info = env.step(action)
        rows.append([info["energy"], policy.stage == "Explore", *policy.terms[:LINK_TERMS]])
    course = np.array(rows)
    times, estimates = env.unwrapped.dt * np.arange(len(course)), course[:, 2:]
    errors = np.abs(estimates / truth.coefficients[:LINK_TERMS] - 1)
    errors[~estimates.any(axis=1)] = np.nan  # before the first fit
    with styled(6.5, 4) as figure:
        above, below = figure.subplots(2, sharex=True)
        above.plot(times, 100 * course[:, 0] / truth.max_energy, color="k")
        above.set(ylabel="energy, % of upright")
        below.semilogy(times, 100 * errors, label=list(TERMS)[:LINK_TERMS])
        below.set(xlabel="time, s", ylabel="error of the estimate, %", ylim=(0.003, 200))
        below.yaxis.set_major_formatter("{x:g}")
        for axes in (above, below):
            shade = axes.axvspan(0, times[course[:, 1] > 0].max(), color="0.9", zorder=0)
        above.legend([shade], ["exploring"], loc="lower right")
        below.legend(ncols=3, loc="upper right")
    save(figure, DOCS / "images" / "adaptive.png")


if __name__ == "__main__":
    draw_first_episode()
