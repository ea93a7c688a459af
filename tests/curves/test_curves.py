import math
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
import torch
from helpers import make, make_vec, play
from stable_baselines3 import PPO
from stable_baselines3.common.callbacks import CheckpointCallback
from stable_baselines3.common.vec_env import VecFrameStack, VecNormalize

from nnm_gym import assets, controllers, curves
from nnm_gym.agents.entrant import Factory, Wrapped
from nnm_gym.curves import Point
from nnm_gym.plots.learning import band, learning_curves, runs_of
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
    with pytest.raises(ValueError, match=r"model\.zip does not exist"):
        curves.validate("model.zip")
    with pytest.raises(ValueError, match=r"the policy failed.*finite"):
        curves.validate(lambda x: np.where(abs(x[:, 4:]) > 0.5, np.nan, 1))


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


@pytest.mark.parametrize(
    "text",
    [
        "My results\n" + HEADER,
        HEADER + "# the first try\n",
        HEADER.replace("\n", ",notes\n"),
        HEADER.replace("\n", ",\n") + "a,0.5,0,10,1,1,3,1,lucky\n",
    ],
)
def test_a_recorder_leaves_a_file_alone_that_holds_more_than_its_points(text):
    recorder = curves.Recorder("c.csv", "mine", 0, episodes=1, time_limit=0.1)
    Path("c.csv").write_text(text)
    for write in (lambda: curves.Recorder("c.csv", "mine", 0), lambda: recorder.record(pump, 1)):
        with pytest.raises(ValueError, match="choose another path"):
            write()
    assert Path("c.csv").read_text() == text


def test_the_command_replaces_only_its_own_figure(cli):
    Path("c.svg").write_text("<svg/>")
    assert "choose another path" in cli("curves --out c.svg", code=2).err
    assert Path("c.svg").read_text() == "<svg/>"


def test_a_file_from_a_spreadsheet_reads_the_same_and_can_be_added_to():
    header = HEADER.upper().replace("_", " ").replace(",", " ;")
    text = header + ";;;\n\nmine;0,50;1;2E+06;3,5;0,9;;12"
    Path("c.csv").write_text(text, "utf-16", newline="\r\n")
    assert curves.read("c.csv") == [Point("mine", "0.5", 1, 2_000_000, 3.5, 0.9, math.inf, 12)]
    added = curves.Recorder("c.csv", "mine", 2, time_limit=0.1).record(pump, 1)
    assert curves.read("c.csv")[1:] == [added]


@pytest.mark.parametrize(
    ("lines", "cause"),
    [
        ("a,0.5,0,10,1,90,3,1", "line 2 of c.csv: success must be from 0 to 1"),
        ("a,0.5,0,ten,1,1,3,1", "env_steps must be a number"),
        ("a,0,5,0,10,1,1,3,1", "9 values under 8 columns"),
        ("", "holds no validation"),
    ],
)
def test_a_bad_file_gets_one_line(cli, lines, cause):
    Path("c.csv").write_text(HEADER + lines)
    (message,) = cli("curves c.csv --out c.png", code=2).err.splitlines()
    assert cause in message and not Path("c.png").exists()


def points_of(runs):
    return [Point("a", "1", k, x, 0, y, 0, 0) for k, run in runs.items() for x, y in run.items()]


def test_a_band_goes_on_with_the_seeds_that_are_left_and_the_legend_says_so():
    points = points_of(
        {0: {10: 0.0, 20: 0.4, 30: 1.0}, 1: {15: 0.2, 25: 0.6}, 2: {5: 0.1, 40: 0.9}}
    )
    steps, median, low, high = band(runs_of(points), "success")
    assert steps.tolist() == [15, 20, 25, 30, 40]
    np.testing.assert_allclose(median, [0.1, 0.2, 0.4, 0.55, 0.9])
    np.testing.assert_allclose([low, high], [[0, 0.1, 0.1, 0.1, 0.9], [0.2, 0.4, 0.6, 1, 0.9]])
    (label,) = learning_curves(points, ["1"]).legends[0].get_texts()
    assert label.get_text() == "a, 3 seeds, 1 to the end"


def test_a_run_keeps_its_points_in_any_order_and_the_later_of_two_at_one_step():
    points = points_of({0: {1: 0.1, 2: 0.2, 3: 0.3, 4: 0.4}}) + points_of({0: {3: 0.5, 5: 0.6}})
    by_hand = sorted(points, key=lambda point: -point.env_steps)
    for (run,) in map(runs_of, (points, by_hand)):
        assert [point.success for point in run] == [0.1, 0.2, 0.5, 0.4, 0.6]


@pytest.mark.parametrize(
    "line",
    [
        'a,0.5,1,"250,000","1,234.5",0.5,7.25,"1,412"',
        "a;0,5;1;250.000;1.234,5;0,5;7,25;1.412",
        "a;0,5;1;250 000;1234,500;0,5;7,250;1\u202f412",
        'a,"0,5",1,"250,000","1234,5","0,5","7,25",1412',
        "a,0.5,1.0,250000.000,1234.500,0.500,7.250,1412",
    ],
)
def test_digits_may_be_grouped_in_thousands(line):
    Path("c.csv").write_text(HEADER.replace(",", line[1]) + line, "utf-8")
    assert curves.read("c.csv") == [Point("a", "0.5", 1, 250_000, 1234.5, 0.5, 7.25, 1412)]


def test_a_recorder_writes_only_what_can_be_read_again():
    short = {"episodes": 1, "time_limit": 0.1}
    recorder = curves.Recorder("c.csv", " padded ", 2**63 + 5, **short)
    point = recorder.record(pump, 100)
    for steps in (-1, math.nan, 1e30):
        with pytest.raises(ValueError, match="env_steps"):
            recorder.record(pump, steps)
    with pytest.raises(ValueError, match="printable"):
        curves.Recorder("c.csv", "two\nlines", 0, **short)
    assert curves.read("c.csv") == [point]


def test_validation_takes_every_agent_that_the_benchmark_takes():
    class Single:
        def predict(self, observation):
            return np.sign(observation[4:])

    def widened(env):
        return gym.wrappers.TransformObservation(env, lambda x: 2 * x, env.observation_space)

    agents = [
        lambda observation: np.sign(observation[4:]),
        Single(),
        Factory(lambda env: Single()),
        Wrapped(Single(), widened),
        [Single(), Single()],
        {0.5: Single(), 0.2: lambda observation: [0, 0]},
    ]
    expected = curves.validate(pump, episodes=3, time_limit=1)
    for agent in agents:
        assert curves.validate(agent, episodes=3, time_limit=1) == pytest.approx(expected)
    assert curves.validate(assets.FOLDER / "ppo-0.5.npz", episodes=3)["success"] == 1


def test_a_network_is_validated_in_evaluation_mode_and_left_as_it_was():
    actor = torch.nn.Sequential(torch.nn.BatchNorm1d(6), torch.nn.Dropout(), torch.nn.Linear(6, 2))
    before = torch.get_rng_state()
    scores = curves.validate(actor, episodes=4, time_limit=1)
    assert actor.training and not actor[0].running_mean.any()
    assert (torch.get_rng_state() == before).all()
    assert curves.validate(actor.eval(), episodes=4, time_limit=1) == scores


def test_a_callback_counts_every_call_of_learn_and_scores_the_model_that_it_serves():
    models = [PPO("MlpPolicy", make_sb3_env(4), n_steps=16, seed=seed) for seed in (1, 2, 2)]
    models[1].policy.action_net.bias.data[:] = 1
    callback = ValidationCallback("c.csv", "mine", episodes=2, time_limit=1)
    models[0].learn(64, callback).learn(64, callback).learn(64, callback, reset_num_timesteps=False)
    models[1].learn(64, callback)
    points = curves.read("c.csv")
    assert [point[2:4] for point in points] == [(1, 64), (1, 128), (1, 192), (2, 64)]
    own = curves.validate(models[1], episodes=2, time_limit=1)["return"]
    assert points[-1].mean_return == round(own, 2)
    with pytest.raises(ValueError, match="another model with the seed 2"):
        models[2].learn(64, callback)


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


def small_ppo(env):
    return PPO("MlpPolicy", env, n_steps=16, batch_size=16, n_epochs=1, seed=0)


def validation(**options):
    return ValidationCallback("c.csv", "mine", episodes=2, time_limit=0.2, **options)


def counts():
    return [point.env_steps for point in curves.read("c.csv")]


def test_the_count_goes_on_with_a_new_callback_another_frame_skip_and_from_a_checkpoint():
    model = small_ppo(VecFrameStack(make_sb3_env(1), 2)).learn(32, validation())
    model.set_env(VecFrameStack(make_sb3_env(1, frame_skip=100), 2))
    model.learn(32, [CheckpointCallback(20, "."), validation()])
    loaded = PPO.load("rl_model_20_steps.zip", VecFrameStack(make_sb3_env(1, frame_skip=100), 2))
    loaded.learn(16, validation(), reset_num_timesteps=False)
    assert counts() == [32, 32 + 5 * 32, 32 + 5 * (20 + 16)]


def test_steps_that_the_callback_has_not_seen_must_be_stated():
    model = small_ppo(make_sb3_env(1)).learn(32)
    model.learn(16, validation(), reset_num_timesteps=False).learn(16)
    for unseen in (model, small_ppo(make_sb3_env(1)).learn(16)):
        with pytest.raises(ValueError, match="earlier_steps="):
            unseen.learn(16, validation())
    callback = validation(earlier_steps=64)
    model.learn(16, callback).learn(16, callback)
    assert counts() == [48, 80, 96]


class Twice(gym.Wrapper):
    def step(self, action):
        self.env.step(action)
        return self.env.step(action)


def test_a_wrapper_must_be_named_and_its_held_actions_counted():
    model = small_ppo(Twice(make(backend="numba")))
    wrapped = Wrapped(model, Twice)
    with pytest.raises(ValueError, match="trained behind Twice"):
        model.learn(16, validation())
    with pytest.raises(ValueError, match="pass repeats=2"):
        model.learn(16, validation(policy=wrapped))
    model.learn(16, validation(policy=wrapped, repeats=2))
    assert counts() == [32]


def test_a_hold_that_changes_during_training_is_refused():
    class LaterTwice(Twice):
        def step(self, action):
            return (super() if self.unwrapped.elapsed_steps >= 8 else self.env).step(action)

    model = small_ppo(LaterTwice(make(backend="numba")))
    with pytest.raises(ValueError, match="took 2 steps for one action"):
        model.learn(32, validation(policy=Wrapped(model, LaterTwice)))
    assert not Path("c.csv").exists()


def test_held_actions_are_scored_on_every_env_step():
    def steady(observation):
        return np.ones(2)

    short = {"episodes": 2, "time_limit": 0.4}
    plain = curves.validate(steady, **short)
    assert curves.validate(Wrapped(steady, Twice), **short) == pytest.approx(plain)
