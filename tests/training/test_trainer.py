import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import DATA, make, make_vec, play
from stable_baselines3 import PPO, SAC
from stable_baselines3.common.vec_env import VecNormalize

from nnm_gym import Pendulum, controllers
from nnm_gym.agents.rows import entrant_of
from nnm_gym.cli.options import parse_limit
from nnm_gym.envs.task import make_task
from nnm_gym.training import baselines, make_sb3_env, model_free, trainer, value_iteration
from nnm_gym.training.runs import Run, curve_of
from nnm_gym.training.value_iteration import ValueIteration, lambda_returns

OBSERVATIONS = np.vstack(
    [
        make_vec(200, start=start, reset_noise_scale=0.3).reset(seed=0)[0]
        for start in ("anywhere", "upright")
    ]
)
MIRROR = (1, -1, 1, -1, -1, -1)
pytestmark = pytest.mark.filterwarnings("ignore:.*(holds pickles|with the statistics|n_steps)")


def aided_run(algorithm, task):
    return Run(algorithm=algorithm, task=task, seed=0, steps=1, recipe="aided")


@pytest.fixture(autouse=True)
def tiny_budget(monkeypatch):
    monkeypatch.setattr(trainer, "_EVALUATIONS", 3)
    monkeypatch.setitem(baselines.AIDED_SAC, "learning_starts", 200)
    monkeypatch.setattr(model_free, "_RANDOM_ACTIONS", 200)


@pytest.fixture
def scores(monkeypatch):
    """Stands in for validation. It has these returns in turn, and at None it is interrupted."""
    returns = []

    def evaluate(agent, task):
        if (mean := returns.pop(0) if returns else 0.0) is None:
            raise KeyboardInterrupt
        return {"success": 1.0, "settled": 1.0, "swing_up_time": 3.0, "return": mean}

    monkeypatch.setattr(trainer, "evaluate", evaluate)
    return returns


@pytest.mark.parametrize(
    ("line", "algorithm"),
    [
        ("ppo --steps 20000", PPO),
        ("sac --steps 3000", SAC),
        ("sac --steps 110 --stock", SAC),
        ("ppo --steps 1 --normalised", PPO),
        ("ppo --steps 1 --no-aids", PPO),
        ("sac --steps 3000 --no-aids", SAC),
        ("ppo --steps 1 --curriculum", PPO),
    ],
)
def test_the_exported_agent_acts_as_its_original(cli, scores, monkeypatch, line, algorithm):
    scores += range(4)  # so that the best is the last
    if "normalised" in line:  # its default rollout and epochs take seconds
        stock, short = baselines._stock, {"n_steps": 64, "n_epochs": 1}
        monkeypatch.setattr(baselines, "_stock", lambda run: stock(run)._replace(options=short))
    assert "100%" in cli(f"train {line} --out run").err
    assert list(Path("run/tensorboard").glob("events.*"))
    agent = controllers.AgentController(make(), "run/agent.npz")
    actions = agent.predict(OBSERVATIONS)[0]
    seen = OBSERVATIONS
    if line.endswith(("normalised", "no-aids", "curriculum")):
        seen = VecNormalize.load("run/model_vecnormalize.pkl", make_sb3_env(1)).normalize_obs(seen)
    original = algorithm.load("run/model.zip").predict(seen, deterministic=True)[0]
    np.testing.assert_allclose(actions, original, rtol=0, atol=1e-5)
    zipped = entrant_of("run/model.zip").policy(make(), 0)
    assert zipped.predict(OBSERVATIONS[0], None, [True], True)[0] == pytest.approx(
        actions[0], abs=1e-5
    )
    assert (agent.agents[0].settings["features"] == "observation") == (line.count("--") == 2)
    if agent.agents[0].settings["mirrored"]:
        mirrored = agent.predict(OBSERVATIONS * MIRROR)[0]
        np.testing.assert_allclose(mirrored, -actions, atol=1e-6)


def test_an_interrupted_run_resumes_and_other_settings_are_refused(cli, scores):
    command = "train sac --steps 9000 --out run"
    scores += [1.0, None]
    assert "same command resumes" in cli(command, code=130).err
    assert "100% success in validation, upright at 3.00 s, from step 3,072" in cli(command).out
    history = Path("run/evaluations.jsonl").read_text()
    assert [json.loads(line)["steps"] for line in history.splitlines()] == [3072, 6144, 9216]

    for agent, model, env_steps in (("agent", "model", 3 * 3072), ("last", "checkpoint", 3 * 9216)):
        assert controllers.Agent.load(f"run/{agent}.npz").settings["env_steps"] == env_steps
        assert SAC.load(f"run/{model}.zip").experience["env_steps"] == env_steps

    cli(command)
    assert "holds a run with seed 0, not 1" in cli(command, "--seed", 1, code=2).err
    assert Path("run/evaluations.jsonl").read_text() == history


def test_a_run_that_is_killed_between_two_files_writes_the_rest_when_it_resumes(
    cli, scores, monkeypatch
):
    def killed(agent, path):
        raise KeyboardInterrupt

    command = "train fvi --steps 1 --out run"
    with monkeypatch.context() as patch:
        patch.setattr(controllers.Agent, "save", killed)
        cli(command, code=130)
    assert "from step 16,384" in cli(command).out
    assert [point.env_steps for point in curve_of(Path("run"), "a")] == [3 * 16_384]


def test_a_run_of_a_retired_recipe_has_its_curve_and_is_not_resumed(cli):
    shutil.copytree(DATA / "v1" / "run", "run")
    assert "its recipe is gone" in cli("train ppo --out run", code=2).err
    assert [point.env_steps for point in curve_of(Path("run"), "a")] == [3 * 16_384]


@pytest.mark.parametrize("change", [{"seed": "first"}, {"tuning": {"step": 1}}, {"colour": 1}])
def test_damaged_settings_are_named(change):
    settings = json.loads((DATA / "v4" / "run" / "run.json").read_bytes())
    Path("run.json").write_text(json.dumps(settings | change))
    with pytest.raises(ValueError, match=r"run\.json is damaged"):
        curve_of(Path(), "a")


@pytest.mark.parametrize(
    "name",
    [
        *("run.json", "agent.npz", "last.npz", "evaluations.jsonl", "checkpoint.pt", "replay.pkl"),
        *("model.zip", "checkpoint.zip", "model_vecnormalize.pkl", "checkpoint_vecnormalize.pkl"),
    ],
)
def test_a_strangers_file_survives_in_a_new_folder_and_in_a_run(cli, name):
    shutil.copytree(DATA / "v3" / "run", "run")
    Path("sweep/seed-1").mkdir(parents=True)
    for folder, flags in {
        "run": "--out run",
        "sweep/seed-1": "--seed 0 --seed 1 --out sweep",
    }.items():
        Path(folder, name).write_text("mine")
        before = sorted(Path().rglob("*"))
        assert name in cli(f"train ppo --curriculum {flags}", code=2).err
        assert Path(folder, name).read_text() == "mine" and sorted(Path().rglob("*")) == before


def test_a_model_of_the_users_own_is_not_taken_for_the_runs(cli):
    shutil.copytree(DATA / "v3" / "run", "run")
    PPO("MlpPolicy", make_sb3_env(1)).save("run/model.zip")
    assert "model.zip exists" in cli("train ppo --curriculum --out run", code=2).err


@pytest.mark.slow
def test_value_iteration_learns_resumes_bit_for_bit_and_starts_a_weaker_motor(cli, monkeypatch):
    command, real = "train fvi --torque-limit 2 --steps 300000 --out", trainer.evaluate
    assert "100% success" in cli(command, "whole").out
    env = make(torque_limit=2, time_limit=6)
    assert play(env, controllers.make("fvi", env, agent="whole/agent.npz"))["is_success"]

    calls = iter(range(9))

    def interrupt_the_second(*arguments):
        if next(calls) == 1:
            raise KeyboardInterrupt
        return real(*arguments)

    monkeypatch.setattr(trainer, "evaluate", interrupt_the_second)
    cli(command, "cut", code=130)
    assert "is unfinished" in cli("train fvi --warm-start cut --out weak", code=2).err
    cli(command, "cut")
    whole, cut = (torch.load(f"{name}/checkpoint.pt")["network"] for name in ("whole", "cut"))
    assert all((whole[key] == cut[key]).all() for key in whole)

    weaker = "train fvi --torque-limit 1.7 --steps 1 --out weak"
    monkeypatch.setattr(value_iteration, "_WARM_LEARNING_RATE", 0)
    cli(weaker, "--warm-start", "whole")
    first, second = (controllers.Agent.load(f"{name}/agent.npz") for name in ("whole", "weak"))
    assert (first.parameters == second.parameters).all()
    assert [each["torque_limit"] for each in second.settings["warm_start"]] == [[2, 2]]
    assert "holds a run with warm_start" in cli(weaker, code=2).err
    assert "cannot start a run of ppo" in cli("train ppo --warm-start whole --out x", code=2).err


@pytest.mark.parametrize("limit", ["0.3", "0:0.3"])
def test_the_exported_value_network_is_the_trained_one(limit):
    pendulum = Pendulum(mass=(1, 0.4), armature=(0.01, 0.002), friction=(0.01, 0.01))
    task = make_task(parse_limit(limit), pendulum=pendulum)
    learner = ValueIteration(aided_run("fvi", task), Path(), None)
    expected = learner._logits(torch.tensor(learner._features(OBSERVATIONS)).float()).detach()
    agent = learner.agent({})
    np.testing.assert_allclose(agent(OBSERVATIONS)[:, 0], expected, atol=1e-5)
    np.testing.assert_allclose(agent(OBSERVATIONS * MIRROR), agent(OBSERVATIONS), atol=1e-12)
    assert learner._explore()[1].isfinite().all()


def test_lambda_returns_by_hand():
    best, goes_on = np.array([[0.2], [0.4], [1.0]]), np.array([[True], [False], [True]])
    expected = [0.5 * (0.25 * 0.2 + 0.75 * 0.2), 0.5 * 0.4, 0.5]
    assert lambda_returns(best, goes_on, 0.5, 0.75).ravel() == pytest.approx(expected)
    best[1] = 0.8
    assert lambda_returns(best, goes_on, 0.5, 0.75)[0] == pytest.approx(0.5 * (0.05 + 0.75 * 0.4))


@pytest.mark.slow
def test_ppo_learns_with_its_aids_and_starts_a_weaker_motor(cli, monkeypatch):
    assert "100% success" in cli("train ppo --torque-limit 2 --steps 400000 --out strong").out
    monkeypatch.setitem(baselines.AIDED_PPO, "learning_rate", 0.0)
    cli("train ppo --torque-limit 1.9 --steps 1 --warm-start strong --out weak")
    first, second = (controllers.Agent.load(f"{name}/agent.npz") for name in ("strong", "weak"))
    assert (first.parameters == second.parameters).all()


def test_sacs_critics_know_how_their_values_change_with_the_action():
    critic = baselines.recipe_of(aided_run("sac", make_task())).model(0).critic.double()
    observations, actions = torch.tensor(OBSERVATIONS[:50]), torch.zeros(50, 2).double()

    def values(actions):
        return critic(observations, actions.requires_grad_())[0][:, 0]

    (slopes,) = torch.autograd.grad(values(actions).sum(), actions)
    for k, nudge in enumerate(1e-3 * torch.eye(2).double()):
        expected = (values(actions.detach() + nudge) - values(actions)).detach() / 1e-3
        np.testing.assert_allclose(slopes[:, k], expected, atol=0.01 * expected.abs().max())
