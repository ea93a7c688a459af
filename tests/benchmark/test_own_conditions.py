"""Every row under a rig, a true pendulum and env wrappers of the user's."""

from functools import partial
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from helpers import make, play

from nnm_gym import Pendulum, benchmark, controllers, wrappers

RUN = {"controllers": ["nnm-mode2"], "torque_limits": [0.5], "seeds": 1, "workers": 1}
ROUGH = Pendulum(friction=(0.1, 0.1))


def test_all_three_together_are_the_users_own_loop_and_every_table_says_so(cli):
    Path("pushing.py").write_text(
        "from nnm_gym import wrappers\npush = lambda e: wrappers.Pushes(e, 0.002)"
    )
    links = (
        "mass: [0.66183, 0.66183]\nlength: [0.5, 0.5]\ncom: [0.25, 0.25]\ninertia: [0.0153, 0.0153]"
    )
    Path("true.yml").write_text(f"{links}\nfriction: [0.1, 0.1]")
    env = wrappers.Pushes(make(rig="encoder", pendulum=ROUGH, time_limit=12), 0.002)
    wanted = play(env, controllers.make("nnm-mode2", make(rig="encoder")))["swing_up_time"]

    flags = "--rig encoder --true-pendulum true.yml --env-wrapper pushing:push --time-limit 12"
    assert f"upright from {wanted:g} s" in cli(f"run nnm-mode2 {flags}").out
    cli(f"benchmark -c nnm-mode2 --torque-limit 0.5 --seeds 1 --workers 1 --out out {flags}")
    results = benchmark.Results("out")
    assert results.cells[0].swing_up_time.value == wanted < 9
    assert str(results).count("a true pendulum with friction (0.1, 0.1), unknown") == 2
    assert "the encoder rig; the env wrapped in" in str(results)


@pytest.mark.parametrize(
    ("other", "key"),
    [
        ({"rig": "encoder"}, "rig"),
        ({"true_pendulum": ROUGH}, "true_pendulum"),
        ({"env_wrappers": [partial(wrappers.Pushes, impulse=0.2)]}, "env_wrappers"),
    ],
)
def test_other_conditions_join_no_folder(other, key):
    options = RUN | {"env_wrappers": [partial(wrappers.Pushes, impulse=0.1)], "time_limit": 0.1}
    for _ in range(2):
        benchmark.run(out="out", **options)
    with pytest.raises(ValueError, match=rf"other settings \({key} "):
        benchmark.run(out="out", **options | other)


def test_both_back_ends_agree_behind_a_rig_and_a_name_chooses_the_estimator():
    options = RUN | {"controllers": ["ppo", "ppo+estimator", "energy", "energy+raw"], "seeds": 2}
    mujoco, numba = (
        [
            cell.costs["work"]
            for cell in benchmark.run("encoder", backend=x, time_limit=0.5, **options).cells
        ]
        for x in ("mujoco", "numba")
    )
    assert mujoco == pytest.approx(numba, rel=1e-6) and len(set(mujoco)) == 4
    with pytest.raises(ValueError, match=r"'\+ekf'; choose from \+estimator, \+raw"):
        benchmark.run(controllers=["ppo+ekf"])


def test_notes_name_another_rig_and_do_not_take_its_noise_for_an_agents():
    agents = {
        "made before": controllers.make("nnm-mode2", make()),
        "steady": benchmark.Wrapped(lambda x: x[4:], wrappers.EstimateState),
    }
    options = RUN | {"controllers": [], "torque_limits": [0.5, 0.1], "time_limit": 0.1}
    results = benchmark.run("encoder", agents=agents, **options)
    assert "set up for the exact rig" in str(results) and not results.played["steady"][0].notes
    assert len(results.cells) == 3  # the controller sits out the limit that it was not made for


class Stops(gym.Wrapper):
    def step(self, action):
        observation, reward, _, truncated, info = self.env.step(action)
        return observation, reward, np.abs(observation[4:]).max() > 5, truncated, info


class Repeats(gym.Wrapper):
    def step(self, action):
        return [self.env.step(action) for _ in range(2)][-1]


def test_a_safety_stop_is_a_failure_and_a_wrapper_must_keep_the_interface():
    results = benchmark.run(env_wrappers=[Stops], **RUN)
    assert results.cells[0].successes == 0 and "wrapper terminated it" in str(results)
    with pytest.raises(ValueError, match="need the mujoco back end"):
        benchmark.run(env_wrappers=[Stops], backend="numba", **RUN)
    for wrapper, cause in (
        (wrappers.EstimateState, "would know the true pendulum"),
        (Repeats, "once for each action"),
        (gym.wrappers.TimeAwareObservation, "changes the spaces"),
        (lambda env: make(), "must wrap its env"),
        (wrappers.Pushes, "Pushes failed: TypeError"),
    ):
        with pytest.raises(ValueError, match=cause):
            benchmark.run(env_wrappers=[wrapper], **RUN)
