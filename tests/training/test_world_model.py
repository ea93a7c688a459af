import json
import shutil
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
import torch
from helpers import DATA, make, make_vec

from nnm_gym import Pendulum, controllers, modes
from nnm_gym.envs.task import make_task
from nnm_gym.training import Stage, WorldModelLearner, trainer, world_model, world_model_run
from nnm_gym.training.learned_env import ImaginedEnv, Steps, WorldModel
from nnm_gym.training.runs import Earlier, Run, curve_of
from nnm_gym.training.soap import Soap
from nnm_gym.training.world_model_run import stages_of

TRAIN = "train world-model --steps 1000 --out run --torque-limit"


def planned(limit, steps=0, warm_start=(), **settings):
    task, name = make_task(limit, **settings), "world-model"
    run = Run(algorithm=name, recipe=name, seed=0, steps=steps, task=task, warm_start=warm_start)
    return stages_of(run)


@pytest.fixture
def tiny(monkeypatch):
    """Three rungs of two rounds each, with few imagined envs and no validation."""
    ladder = [Stage((limit,), 500, 1, 2, 5, 50, 2, 50, 1.0) for limit in (4, 2, 1)]
    monkeypatch.setattr(world_model_run, "LADDER", ladder)
    monkeypatch.setattr(world_model_run, "_CHAINS_RUNG", ladder[:2])
    monkeypatch.setattr(world_model_run, "_LEAST_STEPS", 500)
    monkeypatch.setattr(world_model, "PPO_TUNING", world_model.PPO_TUNING._replace(num_envs=64))
    scores = {"success": 0.0, "settled": 0.0, "swing_up_time": None}
    monkeypatch.setattr(
        trainer, "evaluate", lambda _, task: scores | {"return": task.torque_limit[0]}
    )


@pytest.fixture
def real_steps(monkeypatch):
    """The torque limit of each step that any learner takes in a real env."""
    limits, make_env = [], world_model_run.make_env

    def counted(task, backend):
        def note(action):
            limits.append(task.torque_limit[0])
            return action

        return gym.wrappers.TransformAction(make_env(task, backend), note, None)

    monkeypatch.setattr(world_model_run, "make_env", counted)
    return limits


def test_each_rung_has_an_agent_that_counts_every_real_step_so_far(cli, tiny, real_steps):
    assert "the last checkpoint" in cli(TRAIN, 2).out
    assert real_steps == [4] * 500 + [2] * 500
    agents = {path.stem: controllers.Agent.load(path) for path in Path("run").rglob("*.npz")}
    counts = {name: (x.torque_limit[0], x.settings["env_steps"]) for name, x in agents.items()}
    assert counts == {"4": (4, 500), "2": (2, 1000), "last": (2, 1000), "agent": (2, 1000)}
    curve = [(x.torque_limit, x.env_steps, x.mean_return) for x in curve_of(Path("run"), "a")]
    assert curve == [("4", 250, 4), ("4", 500, 4), ("2", 750, 2), ("2", 1000, 2)]

    cli("train world-model --warm-start run --out weaker --torque-limit 1")
    assert real_steps[1000:] == [1] * 500
    assert controllers.Agent.load("weaker/last.npz").settings["env_steps"] == 1500


@pytest.mark.parametrize("saves", [0, 2, 4, 9])
def test_a_run_that_is_killed_at_any_file_resumes(cli, tiny, real_steps, monkeypatch, saves):
    save, left = controllers.Agent.save, list(range(saves))

    def killed(agent, path):
        if not left:
            raise KeyboardInterrupt
        left.pop()
        save(agent, path)

    with monkeypatch.context() as patch:
        patch.setattr(controllers.Agent, "save", killed)
        cli(TRAIN, 2, code=130)
    cli(TRAIN, 2)
    assert len(real_steps) == 1000
    assert [point.env_steps for point in curve_of(Path("run"), "a")] == [250, 500, 750, 1000]
    assert sorted(path.name for path in Path("run/rungs").iterdir()) == ["2.npz", "4.npz"]


@pytest.mark.parametrize("links", [2, 3])
def test_the_exported_agent_acts_as_the_learner_does(cli, tiny, links):
    cli(TRAIN, 10, "--links", links)
    learner = WorldModelLearner(None, planned(10, links=links), 0)
    learner.load_state_dict(torch.load("run/world.pt")["learner"])
    env = make(torque_limit=10) if links == 2 else gym.make("WeakPendulumChain-v0", torque_limit=10)
    env.reset(seed=0)
    observations = np.array([env.step(np.ones(links))[0] for _ in range(20)])
    actions, _ = controllers.make("world-model", env, agent="run/last.npz").predict(observations)
    assert actions.std() > 1e-4
    np.testing.assert_allclose(actions, learner.act(observations), atol=1e-6)


@pytest.mark.parametrize("name", ["world.pt", "rungs/4.npz", "rungs"])
def test_a_strangers_file_survives(cli, tiny, name):
    path = Path("run", name)
    path.parent.mkdir(parents=True)
    path.write_text("mine")
    assert name in cli(TRAIN, 2, code=2).err
    assert path.read_text() == "mine" and not Path("run/run.json").exists()


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("world-model --curriculum", "--curriculum is for ppo"),
        ("world-model --reward sparse", "--reward is for"),
        ("world-model --rig encoder", "--rig is for"),
        ("world-model --steps 999", "1000 or more"),
        ("ppo --links 3", "only with two links"),
    ],
)
def test_what_it_cannot_do_is_refused(cli, flags, cause):
    assert cause in cli(f"train {flags} --out run", code=2).err


def test_a_stored_run_opens_and_goes_on_to_a_weaker_motor(cli, tiny):
    shutil.copytree(DATA / "v4" / "world-model", "run")
    assert json.loads(Path("run/run.json").read_bytes())["format_version"] == 4
    cli("train world-model --warm-start run --out weaker --torque-limit 2")
    assert controllers.Agent.load("weaker/last.npz").settings["env_steps"] == 1000 + 500


def test_the_stages_go_down_the_ladder_to_any_limit():
    def limits(stages):
        return [stage.torque_limit for stage in stages]

    assert sum(stage.env_steps for stage in planned(0.1)) == 100_000
    assert sum(stage.env_steps for stage in planned(0.5, steps=12_345)) == 12_345
    assert limits(planned(1.5)) == [(4, 4), (4, 4), (2, 2), (1.5, 1.5)]
    assert limits(planned((0, 2))) == [(0, 4), (0, 4), (0, 2)]
    assert limits(planned(4.5, links=3))[-2:] == [pytest.approx([9] * 3), (4.5,) * 3]
    assert limits(planned(9)) == [(9, 9), (9, 9)]
    assert limits(planned(0.01))[-2:] == [(0.1, 0.1), (0.01, 0.01)]
    earlier = (Earlier(steps=1, seconds=1, torque_limit=(1, 1), digest=""),)
    assert limits(planned(0.2, warm_start=earlier)) == [(0.5, 0.5), (0.2, 0.2)]
    heavy = Pendulum(mass=(2 * 0.66183, 2 * 0.66183))
    np.testing.assert_allclose(np.array(limits(planned(4, pendulum=heavy)))[:, 0], [8, 8, 4], 1e-4)


def test_an_action_is_held_so_briefly_that_the_fastest_fall_about_doubles():
    for links in (2, 3, 4):
        task = make_task(20, links=links)
        rate = modes.linear_modes(task.pendulum).frequencies[-1]
        assert np.exp(rate * planned(20, links=links)[0].hold * task.dt) < 2.2


def test_the_model_learns_steps_that_it_has_not_seen_and_an_episode_ends_at_its_edge():
    torch.manual_seed(0)
    envs = make_vec(3000, torque_limit=2, start="anywhere", backend="numba")
    envs.reset(seed=0)
    *earlier, actions = np.random.default_rng(0).uniform(-1, 1, (5, 3000, 2))
    before = [envs.step(each)[0] for each in earlier][-1]
    after, rewards, *_ = envs.step(actions)
    columns = [
        torch.tensor(x).float() for x in (before, 2 * actions, after, rewards, np.ones(3000))
    ]
    seen, unseen = Steps(*(x[:2500] for x in columns)), Steps(*(x[2500:] for x in columns))
    model = WorldModel(seen)
    imagined = ImaginedEnv(model, 8, hold=1, length=1e9, longest=3)
    imagined.start_from(model.fit(seen, 300))
    errors = (model(unseen.before, unseen.torque, 1)[0] - unseen.after).norm(dim=1)
    assert errors.median() < 0.03 * (unseen.after - unseen.before).norm(dim=1).median()

    start = imagined.reset()[0]
    assert (seen.before.numpy() == start[:, None]).all(axis=2).any(axis=1).all()
    coasting = np.zeros((8, 2), np.float32)
    assert [imagined.step(coasting)[3].sum() for _ in range(3)] == [0, 0, 8]
    imagined.reset(options={"reset_mask": np.arange(8) < 5})
    assert imagined.step(coasting)[3].sum() == 3
    model.edge = torch.full((6,), 0.1)
    assert imagined.step(coasting)[2].all()


def test_soap_solves_an_ill_conditioned_fit_on_which_adam_is_slow():
    torch.manual_seed(0)
    inputs = torch.randn(200, 8) * torch.logspace(0, -2, 8) @ torch.linalg.qr(torch.randn(8, 8)).Q
    true, errors = torch.randn(8, 3), []
    for kind in (Soap, torch.optim.Adam):
        weight = torch.zeros(8, 3, requires_grad=True)
        optimiser = kind([weight], lr=0.05)
        for _ in range(300):
            optimiser.zero_grad()
            (inputs @ (weight - true)).square().mean().backward()
            optimiser.step()
        errors.append((weight - true).norm().item())
    assert errors[0] < errors[1] / 3
