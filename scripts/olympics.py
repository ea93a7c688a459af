"""Score `mpc` by the simulation rules of the AI Olympics with RealAIGym, on MuJoCo.

    python scripts/olympics.py PARAMETERS

PARAMETERS is the file of design C.1, model 1.1, from dfki-ric-underactuated-lab/double_pendulum.
The score of 2024 combines five costs of a run of 10 s. That of 2025 is the share of 60 s spent up,
while the pendulum is thrown off 15 times. Our set-up differs from the competition's:

- The physics is MuJoCo's RK4 at 1 ms, where theirs is their own RK4 at 2 ms.
- Each published score is a single run. `mpc` searches at random, so our mean of 20 runs is the
  fairer figure. Those of 2024 have the env's slightly noisy start, and those of 2025 have other
  disturbances than the entrants met.
- The simulation waits for the controller. At 500 Hz, `mpc` can take longer than a step.
- `mpc` is told to start afresh after each disturbance.
"""

import sys
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
from pages import write_csv

from nnm_gym import ENV_ID, Pendulum, controllers
from nnm_gym.physics.dynamics import gravity_torque, trig_of
from nnm_gym.physics.parameters import as_pendulum
from nnm_gym.support.checks import Array
from nnm_gym.support.parallel import open_pool

STEP, LIMIT, UP = 0.002, 6.0, 0.45  # s, N·m, and m of the tip above the shoulder
ROBOTS = {"acrobot": (0, LIMIT), "pendubot": (LIMIT, 0)}
SCHEDULES = 20
STARTS = 20  # beside the rules' start at exact rest
UPSETS, UPSET_PERIOD, UPSET_LENGTH = 15, 3.75, 0.2

# For each year and robot, the options of mpc. `frame_skip` is in physics steps of 1 ms.
# They were chosen on starts and schedules with seeds from 1000 on.
SETTINGS: dict[tuple[int, str], dict[str, Any]] = {
    (2024, "acrobot"): {
        "frame_skip": 2,
        "effort_price": 1.2,
        "torque_change_price": 0.004,
        "speed_price": 0.035,
    },
    (2024, "pendubot"): {
        "frame_skip": 2,
        "effort_price": 1.0,
        "torque_change_price": 0.008,
        "speed_price": 0.025,
    },
    (2025, "acrobot"): {"frame_skip": 20, "top_speed": 60},
    (2025, "pendubot"): {"frame_skip": 20, "top_speed": 60},
}
BEST_PUBLISHED = {
    (2024, "acrobot"): "0.655, History SAC",
    (2024, "pendubot"): "0.682, History SAC",
    (2025, "acrobot"): "0.658, AR-EAPO",
    (2025, "pendubot"): "0.799, VIMPPI",
}


class Criteria(NamedTuple):
    """Of the 2024 score."""

    swing_up_time: float  # s
    energy: float  # J
    torque_cost: float  # N²·m²·s
    smoothness: float  # N·m
    velocity_cost: float  # rad²/s


NORMS = Criteria(20, 60, 20, 0.1, 400)


def is_up(pendulum: Pendulum, states: Array) -> Any:
    return -np.cos(np.cumsum(states[:, :2], axis=1)) @ pendulum.length > UP


def criteria_of(pendulum: Pendulum, states: Array, torques: Array) -> Criteria:
    """From a row for each step: the state, and the torque that follows it."""
    up, applied = is_up(pendulum, states[:-1]), torques[:-1]
    return Criteria(
        STEP * (np.flatnonzero(~up).max(initial=-1) + 1) if up[-1] else np.inf,
        np.abs(applied * np.diff(states[:, :2], axis=0)).sum(),
        STEP * (applied**2).sum(),
        np.diff(torques, axis=0).std(axis=0).sum(),
        STEP * (states[:-1, 2:] ** 2).sum(),
    )


def score_2024(criteria: Criteria) -> float:
    if criteria.swing_up_time == np.inf:
        return 0.0
    return float(1 - np.tanh(np.pi * np.divide(criteria, NORMS)).mean())


class Upsets:
    """The rules' PID controller, which drives both joints towards random angles now and then."""

    def __init__(self, pendulum: Pendulum, seed: int) -> None:
        random = np.random.default_rng(seed)
        self.times = UPSET_PERIOD * np.arange(1, UPSETS + 1) + random.uniform(-1, 1, UPSETS)
        self.targets = random.uniform(-np.pi, np.pi, (UPSETS, 2))
        self._c, self._total, self._errors = pendulum.coefficients, np.zeros(2), list[Array]()

    def __call__(self, time: float, state: Array) -> Array | None:
        """The torques, or None between the upsets."""
        latest = int(np.searchsorted(self.times, time, "right")) - 1
        if latest < 0 or time >= self.times[latest] + UPSET_LENGTH:
            return None
        error = self.targets[latest] - state[:2]  # not wrapped
        self._total += error
        change = error - self._errors[-1] if len(self._errors) >= 2 else 0
        self._errors.append(error)
        feedback = np.clip(10 * error + 1e-4 * self._total + 1000 * change, -LIMIT, LIMIT)
        return np.clip(gravity_torque(self._c, trig_of(*state[:2])) + feedback, -LIMIT, LIMIT)


def simulate(
    pendulum: Pendulum,
    robot: str,
    settings: Mapping[str, Any],
    seconds: float,
    upsets: Callable[[float, Array], Array | None] = lambda time, state: None,
    start_seed: int | None = None,
) -> tuple[Array, Array]:
    """The states and the torques. It starts at exact rest, unless a seed is given for the env's."""
    options, limits = dict(settings), ROBOTS[robot]
    frame_skip = options.pop("frame_skip")
    model = gym.make(ENV_ID, pendulum=pendulum, torque_limit=limits, frame_skip=frame_skip)
    policy = controllers.make("mpc", model, **options)
    world: Any = gym.make(ENV_ID, pendulum=pendulum, torque_limit=LIMIT, frame_skip=2).unwrapped
    at_rest = {"state": np.zeros(4)} if start_seed is None else None
    observation, _ = world.reset(seed=start_seed, options=at_rest)

    steps, held, memory = round(seconds / STEP), 0, None
    states, torques, torque = np.empty((steps, 4)), np.empty((steps, 2)), np.zeros(2)
    for k in range(steps):
        states[k] = world.state
        if (forced := upsets(k * STEP, states[k])) is not None:
            torque, held, memory = forced, 0, None
        else:
            if held == 0:
                action, memory = policy.predict(observation, memory)
                torque = action * np.array(limits, float)
            held = (held + 1) % (frame_skip // 2)
        torques[k] = torque
        observation = world.step(torque / LIMIT)[0]
    return states, torques


def run_2024(pendulum: Pendulum, robot: str, start_seed: int | None) -> Criteria:
    motion = simulate(pendulum, robot, SETTINGS[2024, robot], 10, start_seed=start_seed)
    return criteria_of(pendulum, *motion)


def run_2025(pendulum: Pendulum, robot: str, schedule: int) -> float:
    states, _ = simulate(pendulum, robot, SETTINGS[2025, robot], 60, Upsets(pendulum, schedule))
    return float(is_up(pendulum, states).mean())


def summary(scores: list[float]) -> str:
    return f"{np.mean(scores):.3f} ({min(scores):.3f}–{max(scores):.3f})"


if __name__ == "__main__":
    if len(sys.argv) != 2 or not Path(sys.argv[1]).is_file():
        raise SystemExit(__doc__)
    design, rows, details = as_pendulum(sys.argv[1]), [], []
    with open_pool() as pool:
        for (year, robot), settings in SETTINGS.items():
            if year == 2024:
                runs = dict(pool.run(run_2024, [None, *range(STARTS)], design, robot))
                official = runs.pop(None)
                details.append([robot, *(f"{x:.4g}" for x in official)])
                scores = f"{score_2024(official):.3f}", summary([*map(score_2024, runs.values())])
            else:
                shares = dict(pool.run(run_2025, range(SCHEDULES), design, robot))
                scores = "", summary([*shares.values()])
            options = ", ".join(f"{key}={value}" for key, value in settings.items())
            rows.append([f"{year}, {robot}", *scores, BEST_PUBLISHED[year, robot], options])
    header = ["score", "from exact rest", "mean (range) of 20 runs", "best published", "options"]
    columns = ["2024, from exact rest", *(name.replace("_", " ") for name in Criteria._fields)]
    write_csv("olympics", header, rows)
    write_csv("olympics-costs", columns, details)
