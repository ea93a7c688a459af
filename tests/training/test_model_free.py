import json
import re
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
import torch
from helpers import make, make_vec
from stable_baselines3 import PPO

from nnm_gym import benchmark, controllers, curves
from nnm_gym.controllers.learned.policies import METHODS, MODEL_FREE, SEEDS_FOLDER
from nnm_gym.envs.task import make_task
from nnm_gym.training import trainer, tuning
from nnm_gym.training.baselines import model_free
from nnm_gym.training.model_free import tuned
from nnm_gym.training.runs import curve_of

PLAIN, CURRICULUM = (tuning.TUNINGS["ppo", recipe] for recipe in ("no-aids", "curriculum"))
SMALL = {"num_envs": 20, "rollout": 10, "batch_size": 100, "hold": 5}
SHIPPED = sorted(SEEDS_FOLDER.glob("*.npz"))


@pytest.fixture
def small(monkeypatch):
    monkeypatch.setattr(trainer, "_EVALUATIONS", 2)
    monkeypatch.setattr(trainer, "EPISODES", 2)
    for key, each in tuning.TUNINGS.items():
        monkeypatch.setitem(tuning.TUNINGS, key, each._replace(**SMALL))


@pytest.mark.parametrize("algorithm", ["ppo", "sac"])
def test_without_aids_the_env_has_its_own_limit_start_and_reward(algorithm):
    task, recipe = make_task(0.3), tuning.TUNINGS[algorithm, "no-aids"]._replace(**SMALL)
    method = model_free(PPO, recipe, task)
    env = method.env
    assert {(x.torque_limit, x.start, x.dt) for x in env.get_attr("task")} == {
        ((0.3, 0.3), "hanging", 0.1)
    }
    assert len(method.callbacks) == 1 and not recipe.mirror
    plain = make_vec(20, torque_limit=0.3, frame_skip=100)
    env.seed(0), env.reset(), plain.reset(seed=0)
    (seen, rewards, *_), (observations, own, *_) = (x.step(np.ones((20, 2))) for x in (env, plain))
    assert np.ptp(seen / observations, axis=0).max() < 1e-5  # one fixed scale for each entry
    assert rewards == pytest.approx(own * recipe.value_scale * (1 - method.options["gamma"]))


def test_adding_the_values_of_truncated_episodes_at_once_changes_nothing_but_the_speed():
    def trained(at_once):
        method = model_free(PPO, PLAIN._replace(**SMALL, episode=0.05), make_task())
        model = (method if at_once else method._replace(env=method.env.venv)).model(0)
        model.learn(600, method.callbacks)
        return model.rollout_buffer.rewards, model.policy.parameters_to_vector()

    (ours, our_weights), (stock, stock_weights) = trained(True), trained(False)
    assert np.abs(stock).max() > 0.1  # some episodes were truncated, and got a value added
    np.testing.assert_allclose(ours, stock, atol=1e-4)
    np.testing.assert_allclose(our_weights, stock_weights, atol=1e-4)


@pytest.mark.skipif(gym.__version__ < "1.1", reason="its vector envs cannot reset some sub-envs")
def test_the_tuned_recipe_takes_any_vector_env():
    envs = gym.make_vec("Pendulum-v1", 2, "sync", max_episode_steps=7)
    recipe = tuned(PPO, PLAIN._replace(rollout=10, batch_size=20), envs, 0.9, np.ones(3))
    model = recipe.model(0).learn(20, recipe.callbacks)
    assert [episode["l"] for episode in model.ep_info_buffer] == [7, 7]


def test_the_noise_of_ppo_falls_linearly_and_a_resumed_run_keeps_to_that_line():
    recipe = PLAIN._replace(**SMALL, steps=800, log_std=-0.5, log_std_drop=1.0)
    method = model_free(PPO, recipe, make_task())
    model = method.model(0).learn(400, method.callbacks)
    assert model.policy.log_std.tolist() == [-0.75, -0.75]  # set before the second rollout of 200
    model.learn(400, method.callbacks, reset_num_timesteps=False)
    assert model.policy.log_std.tolist() == [-1.25, -1.25]


def test_the_limit_of_a_curriculum_falls_geometrically_and_keeps_a_passive_joint():
    recipe = CURRICULUM._replace(**SMALL, steps=1000, ramp=0.4)
    method = model_free(PPO, recipe, make_task((0, 0.2)), earlier_limit=(0, 0.8))
    model, limits = method.model(0), []
    for _ in range(4):
        model.learn(200, method.callbacks, reset_num_timesteps=False)
        limits += set(model.env.get_attr("torque_limit"))
    np.testing.assert_allclose(limits, [(0, 0.8), (0, 0.4), (0, 0.2), (0, 0.2)])
    assert set(model.env.get_attr("start")) == {"hanging", "anywhere", "upright"}


def test_a_ladder_counts_all_its_steps_and_keeps_the_tuning_it_began_with(cli, small, monkeypatch):
    cli("train ppo --curriculum --torque-limit 2 --steps 400 --out strong")
    monkeypatch.setitem(
        tuning.TUNINGS, ("ppo", "curriculum"), CURRICULUM._replace(**SMALL, actor=(8,))
    )
    weaker = "train ppo --curriculum --torque-limit 1 --steps 400 --warm-start strong --out weak"
    cli(weaker)
    monkeypatch.setitem(tuning.TUNINGS, ("ppo", "curriculum"), CURRICULUM)
    cli(weaker)
    assert [point.env_steps for point in curve_of(Path("weak"), "mine")] == [3000, 4000]
    last = controllers.Agent.load("weak/last.npz")
    assert last.settings["env_steps"] == 4000
    assert json.loads(Path("weak/run.json").read_text())["tuning"]["num_envs"] == 20
    cli("curves strong weak --torque-limit 1 --out c.svg")
    assert "weak, 1 seed" in Path("c.svg").read_text("utf-8")


def test_the_folded_policy_is_odd_away_from_rest_and_is_pulled_back_into_range():
    policy = model_free(PPO, CURRICULUM._replace(**SMALL), make_task()).model(0).policy
    observations = torch.randn(50, 6, generator=torch.Generator().manual_seed(0))
    observations[:, 4] += 0.31 * observations[:, 4].sign()  # 0.5 rad/s, as the policy sees it
    mirrored = observations * torch.tensor([1, -1, 1, -1, -1, -1])
    policy.action_net.layer.bias.data[:] = torch.tensor([0.5, 3.2])
    actions, values, _ = policy(observations, deterministic=True)
    assert (policy(mirrored, deterministic=True)[0] == -actions).all()
    assert (policy.predict_values(mirrored) == values).all()
    about_rest = policy(1e-3 * torch.cat([observations, mirrored]), deterministic=True)[0]
    assert (about_rest[:, 1] > 3).all()  # no jump holds it there
    penalties = -policy.evaluate_actions(observations, actions)[2].detach()
    np.testing.assert_allclose(penalties, 2.0**2, atol=0.3)


def test_every_shipped_seed_is_the_last_checkpoint_of_its_published_curve():
    lasts = {point[:3]: point for point in curves.published()}
    assert len(lasts) == len(SHIPPED) and {key[0] for key in lasts} == set(MODEL_FREE)
    for path in SHIPPED:
        agent = controllers.Agent.load(path)
        settings = agent.settings
        method = re.sub(r"-[\d.]+-seed-\d$", "", path.stem)
        command = " --".join(dict.fromkeys([settings["algorithm"], settings["recipe"]]))
        if settings.get("reward") == "sparse":
            command += " --reward sparse"
        assert METHODS[method] == command
        last = lasts[method, f"{agent.torque_limit[0]:g}", settings["seed"]]
        assert method == "world-model" or settings["evaluation"]["steps"] >= settings["steps"]
        assert (settings["env_steps"], settings["features"]) == (last.env_steps, "observation")
        assert settings["recipe"] == "curriculum" or not (
            settings["warm_start"] or "fold_below" in settings
        )


def test_the_standard_suite_pools_the_training_seeds_and_says_so():
    options = {"torque_limits": [0.5], "start": "hanging", "backend": "numba", "workers": 1}
    results = benchmark.run("standard", controllers=["ppo-no-aids"], seeds=2, **options)
    agents = results.settings.rows["ppo-no-aids"][0].agents
    assert (results.cells[0].episodes, len(set(agents))) == (10, 5)
    assert "last checkpoint" in str(results) and results.cells[0].env_steps == 110_018_560


def test_other_suites_run_the_best_seed_and_say_so():
    options = {"torque_limits": [0.5], "seeds": 1, "time_limit": 1, "workers": 1}
    results = benchmark.run(controllers=["ppo-curriculum"], **options)
    assert results.cells[0].episodes == 1 and "best of five" in str(results)
    for name, seed, cause in (("ppo", 0, "training_seed is for"), ("sac-no-aids", 5, "unknown")):
        with pytest.raises(ValueError, match=cause):
            controllers.make(name, make(), training_seed=seed)


def test_behind_a_rig_it_learns_from_a_history_and_acts_as_it_learned(cli, small):
    cli("train ppo --no-aids --rig encoder --steps 1 --out run")
    env, model = make(rig="encoder", start="anywhere"), PPO.load("run/model.zip")
    policy, state = controllers.AgentController(env, "run/agent.npz"), None
    frames = [env.reset(seed=0)[0]] * 3
    for _ in range(4):
        action, state = policy.predict(frames[-1], state)
        scaled = (np.array(frames[-3:]) * [3, 3, 3, 3, 0.6, 0.3]).ravel()
        assert action == pytest.approx(model.predict(scaled, deterministic=True)[0], abs=1e-5)
        frames.append(env.step(action)[0])
    assert "--rig is for --no-aids" in cli("train ppo --rig encoder --out other", code=2).err
    assert "holds a run with rig" in cli("train ppo --no-aids --out run", code=2).err
