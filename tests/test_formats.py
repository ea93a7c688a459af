"""Files that released versions wrote. They never change, and every later version must open them."""

import csv
import json
import shutil
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pytest
from helpers import DATA, make, play
from stable_baselines3 import PPO

from nnm_gym import (
    Pendulum,
    Rig,
    assets,
    benchmark,
    controllers,
    curves,
    identification,
    modes,
    planning,
)
from nnm_gym.benchmark.entries import read_entries
from nnm_gym.benchmark.report import csv_text
from nnm_gym.physics.stored import cache_folder
from nnm_gym.training import value_iteration
from nnm_gym.training.runs import curve_of

V1, V2, V3 = DATA / "v1", DATA / "v2", DATA / "v3"
OBSERVATION = np.array([-0.8, 0.6, 0.96, 0.28, -2, -1])


def test_an_eigenmanifold():
    manifold = modes.Eigenmanifold.load(V1 / "eigenmanifold.npz")
    assert (manifold.mode, manifold.period(8.0)) == (2, pytest.approx(1.7668249))


def test_a_plan():
    env, plan = make(time_limit=6), planning.Plan.load(V1 / "plan.npz")
    assert plan.duration == 2.82
    assert play(env, controllers.make("min-time", env, plan=plan))["is_success"]


def test_an_agent():
    policy = controllers.AgentController(make(), V1 / "agent.npz")
    assert policy.predict([-0.8, 0.6, 0.96, 0.28, 2, -1])[0] == pytest.approx(
        [0.995303, -0.510691], abs=1e-5
    )


def test_the_shipped_files_are_small_plain_arrays():
    paths = list(assets.FOLDER.rglob("*.npz"))
    for path in paths:
        with np.load(path, allow_pickle=False) as file:
            assert not any(array.dtype.hasobject for array in file.values())
    assert 0 < sum(path.stat().st_size for path in paths) < 10e6


def test_results():
    (cell,) = benchmark.Results(V1 / "results").cells
    assert (cell.controller, cell.successes, cell.settle_time.value) == ("min-time", 2, 2.82)
    assert "on MuJoCo" in str(benchmark.Results(V1 / "results"))


def test_the_first_kind_of_run_opens(cli):
    shutil.copytree(V1 / "run", "run")
    observation, action = np.array([-0.8, 0.6, 0.96, 0.28, 2, -1]), [-0.00566073, 0.0289498]
    assert PPO.load("run/model.zip").predict(observation, deterministic=True)[0] == pytest.approx(
        action
    )
    assert "its recipe is gone" in cli("train ppo --out run", code=2).err
    assert [point.env_steps for point in curve_of(Path("run"), "old")] == [49_152]
    assert controllers.Agent.load("run/agent.npz").settings["features"] == "swing-up-1"


def test_no_armature_is_zero_and_the_cache_stays_where_it_was():
    assert planning.Plan.load(V1 / "plan.npz").pendulum.armature == (0, 0)
    assert cache_folder(Pendulum()).name == "7e5ac790df2aef2d"
    assert cache_folder(Pendulum(armature=(0, 0.01))).name != "7e5ac790df2aef2d"


def test_a_value_network_and_its_run(cli):
    agent = controllers.Agent.load(V2 / "run" / "agent.npz")
    assert agent(np.array([[-0.8, 0.6, 0.96, 0.28, 2, -1]])).item() == pytest.approx(-0.37371771)
    shutil.copytree(V2 / "run", "run")
    with patch.object(value_iteration, "_WIDTHS", (8, 8)):
        assert "from step 16,384" in cli("train fvi --out run").out


def test_results_of_the_numba_back_end():
    results = benchmark.Results(V2 / "results")
    (cell,) = results.cells
    assert (results.settings.backend, cell.served, cell.successes) == ("numba", "fvi-0.5", 2)


def test_results_with_groups_and_reasons():
    results = benchmark.Results(V3 / "results")
    assert results.groups == {"mpc": "model-based", "zero": "not trying"}
    assert [cell.failures for cell in results.cells] == [{}, {"never reached the energy": 2}]


def test_results_whose_rows_have_their_own_seeds_behind_a_rig():
    results = benchmark.Results(DATA / "v4" / "results")
    assert [(cell.episodes, cell.successes) for cell in results.cells] == [(1, 0), (2, 0)]
    condition = results.cells[1].condition
    assert (condition.task.rig.delay, condition.true_pendulum(0).friction) == (0.004, (0.02, 0.02))
    assert results.cells[1].costs["peak_speed"] > 10


def test_reasons_that_an_old_folder_lacks_are_left_empty_in_the_csv():
    def counts(folder):
        rows = csv.DictReader(csv_text(benchmark.Results(folder)).splitlines())
        return [[row[key] for key in ("no_energy", "no_catch", "no_time")] for row in rows]

    assert counts(V3 / "results") == [["0", "0", "0"], ["2", "0", "0"]]
    old = Path(shutil.copytree(V2 / "results", "old"), "episodes.jsonl")
    old.write_text(old.read_text().replace('"is_success": true', '"is_success": false', 1))
    assert counts("old") == [["", "", ""]]


def test_a_run_without_aids_opens(cli):
    shutil.copytree(V2 / "run-no-aids", "run")
    agent = controllers.Agent.load("run/agent.npz")
    assert agent(OBSERVATION[None])[0] == pytest.approx([0.64069485, 0.07859008])
    assert "its recipe is gone" in cli("train ppo --no-aids --out run", code=2).err
    assert [point.env_steps for point in curve_of(Path("run"), "old")] == [64_000]


def test_a_folded_agent_and_its_run_with_the_hyperparameters_it_began_with(cli):
    shutil.copytree(V3 / "run", "run")
    action = [0.00650693, 0.01793637]
    assert controllers.Agent.load("run/agent.npz")(OBSERVATION[None])[0] == pytest.approx(action)
    scaled = OBSERVATION * [3, 3, 3, 3, 0.6, 0.3]
    assert PPO.load("run/model.zip").predict(scaled, deterministic=True)[0] == pytest.approx(
        action, abs=1e-6
    )
    cli("train ppo --curriculum --out run")
    last = controllers.Agent.load("run/last.npz").settings
    assert (last["widths"], last["env_steps"]) == ([6, 8, 8, 2], 5 * 3072)


def test_results_of_the_ladder_and_their_entry():
    (entry,) = read_entries([V1 / "entry.yml"])
    results = benchmark.Results(DATA / "v5" / "results")
    assert results.score("mine") == entry.standing.score()
    assert results.cells[0].env_steps == entry.standing.env_steps[4] > 10**7


def test_an_entry_with_returns():
    (entry,) = read_entries([V2 / "entry.yml"])
    assert entry.standing.returns == {4: 920.54} and entry.standing.score().value > 0


def test_env_steps_that_were_inferred_from_a_zip_reach_no_entry_and_no_board(cli):
    path = Path(shutil.copytree(DATA / "v5" / "results", "zip"), "settings.json")
    inferred = {"groups": {}, "env_steps": {"mine": {"0": 2048}}}  # as 0.5.0 stored a zip's row
    path.write_text(json.dumps(json.loads(path.read_text()) | inferred))
    results = benchmark.Results("zip")
    assert results.cells[0].env_steps is None and "2,048 steps, which may be" in str(results)
    assert "million steps a rung" not in str(results)
    enter = "enter zip --row mine --division dense --description PPO --out mine.yml"
    assert "--env-steps 4=STEPS" in cli(enter, code=2).err
    cli(enter, "--env-steps", 1000)
    assert "million steps a rung" in cli("leaderboard mine.yml").out


def test_results_as_flat_episodes():
    results = benchmark.Results(DATA / "v6" / "results")
    rows = [(x.controller, x.episodes, x.published, x.env_steps) for x in results.cells]
    assert rows == [
        ("ppo", 2, "0.5.0", 4276224),
        ("ppo", 2, "0.5.0", 1130496),
        ("mine", 4, None, 40058880),
    ]
    assert results.cells[2].swing_up_time_by_agent[0].value == 1.08
    assert results.unfinished == 0 and "mine: n/a where it has no agent" in str(results)


def test_a_run_on_the_sparse_reward_resumes_on_it(cli):
    shutil.copytree(DATA / "v4" / "run", "run")
    assert "sparse" in cli("train ppo --curriculum --torque-limit 4 --out run", code=2).err
    cli("train ppo --curriculum --reward sparse --torque-limit 4 --out run")
    assert curve_of(Path("run"), "old")[-1].changes == "reward"


def test_curves():
    points = curves.read(V1 / "curves.csv")
    assert [(x.method, x.seed, x.env_steps) for x in points] == [
        ("pump", 7, 1000),
        ("pump", 7, 250_000),
    ]
    assert (points[0].swing_up_time, points[0].changes) == (np.inf, "time_limit")


def test_the_pendulum_and_the_rig_of_a_fit():
    task = make(pendulum=V1 / "pendulum.yml", rig=V1 / "rig.yml").unwrapped.task
    assert task.pendulum.peak_gravity_torque == pytest.approx(4.86161 + 1.62139)
    assert task.rig == Rig(
        angle_noise=0.000108, speeds="differenced", delay=0.004, torque_noise=0.00352
    )


def test_a_rig_that_says_how_its_angles_are_counted():
    loop = controllers.loop(lambda env: lambda x: [x[0], x[3]], rig=V2 / "rig.yml")
    ours = [0.5 * np.cos(0.2), 0.5 * np.sin(0.3)]
    assert loop((np.pi + 0.2, -0.3)) == pytest.approx([ours[0], -ours[1]], abs=1e-3)


def test_the_log_of_a_loop():
    fit = identification.fit([V1 / "log.csv"])
    assert fit.pendulum.peak_gravity_torque == pytest.approx(6.49, rel=0.03)
