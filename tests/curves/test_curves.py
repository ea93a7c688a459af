import math
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
import torch
from helpers import make, make_vec, play
from stable_baselines3 import PPO
from stable_baselines3.common.vec_env import VecFrameStack, VecNormalize

from nnm_gym import controllers, curves
from nnm_gym.curves import Point
from nnm_gym.plots.learning import band, learning_curves
from nnm_gym.training import ValidationCallback, make_sb3_env

HEADER = "method,torque_limit,seed,env_steps,seconds,success,swing_up_time,mean_return\n"


def pump(observations):
    return np.sign(observations[:, 4:])


def test_validation_scores_the_episodes_from_seed_one_million_on():
    env = make_vec(6, time_limit=10)
    policy = controllers.make("nnm-mode2", env)
    scores = curves.validate(policy, episodes=6, time_limit=10)
    assert scores["success"] == 1
    assert scores["swing_up_time"] == np.median(play(env, policy, 1_000_000)["swing_up_time"])


def test_a_function_may_give_tensors_and_a_failure_has_no_time():
    scores = curves.validate(pump, time_limit=1)
    assert (scores["success"], scores["swing_up_time"]) == (0, None) and scores["return"] > 0
    assert (
        curves.validate(lambda x: torch.tensor(pump(x), requires_grad=True), time_limit=1) == scores
    )
    with pytest.raises(ValueError, match="must be a function"):
        curves.validate("model.zip")


def test_recorded_points_are_read_back_and_another_task_is_named():
    points = [
        curves.Recorder("a/c.csv", "pump, τ", seed, torque_limit=(0, 1), time_limit=1).record(
            pump, 5e3
        )
        for seed in (0, 1)
    ]
    assert curves.read("a/c.csv") == points
    assert (points[1].torque_limit, points[1].swing_up_time) == ("0:1", math.inf)
    (label,) = learning_curves(points, ["0:1"]).legends[0].get_texts()
    assert label.get_text() == "pump, τ (other time_limit), 2 seeds"
    Path("other.csv").write_text("time,angle\n")
    with pytest.raises(ValueError, match="not a file of learning curves"):
        curves.Recorder("other.csv", "pump", 0)


def test_a_file_from_a_spreadsheet_reads_the_same_and_can_be_added_to():
    text = HEADER.upper().replace(",", " ;") + ";;;\n\nmine;0,50;1;2E+06;3,5;0,9;;12"
    Path("c.csv").write_text(text, "utf-16", newline="\r\n")
    assert curves.read("c.csv") == [Point("mine", "0.5", 1, 2_000_000, 3.5, 0.9, math.inf, 12)]
    added = curves.Recorder("c.csv", "mine", 2, time_limit=0.1).record(pump, 1)
    assert curves.read("c.csv")[1:] == [added]


@pytest.mark.parametrize(
    ("lines", "cause"),
    [
        ("a,0.5,0,10,1,90,3,1", "line 2 of c.csv: success must be from 0 to 1"),
        ("a,0.5,0,ten,1,1,3,1", "env_steps must be a number"),
        ("a,0,5,0,10,1,1,3,1", "more fields"),
        ("a,0.5,0,10,1,1,3,1\na,0.5,0,5,1,1,3,1", "two runs with the seed 0"),
        ("", "holds no validation"),
    ],
)
def test_a_bad_file_gets_one_line(cli, lines, cause):
    Path("c.csv").write_text(HEADER + lines)
    (message,) = cli("curves c.csv --out c.png", code=2).err.splitlines()
    assert cause in message and not Path("c.png").exists()


def test_a_band_covers_only_the_steps_that_all_seeds_have_reached():
    runs = {0: {10: 0.0, 20: 0.4, 30: 1.0}, 1: {15: 0.2, 25: 0.6}, 2: {5: 0.1, 40: 1.0}}
    points = [Point("a", "1", k, x, 0, y, 0, 0) for k, run in runs.items() for x, y in run.items()]
    expected = [[15, 20, 25], [0.1, 0.2, 0.4], [0, 0.1, 0.1], [0.2, 0.4, 0.6]]
    np.testing.assert_allclose(band(points, "success"), expected)


def test_the_callback_counts_env_steps_and_scores_the_model_behind_its_normaliser():
    def trained(callback):
        env = VecNormalize(make_sb3_env(4, torque_limit=2, frame_skip=60))
        return PPO("MlpPolicy", env, n_steps=16, seed=7).learn(128, callback)

    model = trained(ValidationCallback("c.csv", "mine", every=150, time_limit=1))
    points = curves.read("c.csv")
    assert [point[:4] for point in points] == [("mine", "2", 7, steps) for steps in (156, 300, 384)]

    def policy(observations):
        return model.predict(model.env.normalize_obs(observations), deterministic=True)[0]

    scores = curves.validate(policy, torque_limit=2, time_limit=1)
    assert points[-1].mean_return == round(scores["return"], 2)
    weights = trained(None).policy.parameters_to_vector()
    assert (model.policy.parameters_to_vector() == weights).all()


@pytest.mark.parametrize(
    "env",
    [
        lambda: VecFrameStack(make_sb3_env(1), 2),
        lambda: gym.wrappers.NormalizeObservation(make()),
        lambda: gym.wrappers.RescaleAction(make(), np.float32(0), np.float32(1)),
    ],
)
def test_the_callback_asks_for_a_policy_behind_wrappers_that_it_cannot_follow(env):
    model = PPO("MlpPolicy", env(), n_steps=64, seed=0)
    with pytest.raises(ValueError, match="give it policy="):
        model.learn(1, ValidationCallback("c.csv", "mine"))
    model.learn(1, ValidationCallback("c.csv", "mine", policy=pump, time_limit=0.1))
    assert len(curves.read("c.csv")) == 1
