import shutil
from pathlib import Path

import numpy as np
import pytest
from helpers import ROOT

from nnm_gym import benchmark, controllers, curves
from nnm_gym.envs.task import make_task


def push(observation):
    return np.sign(observation[..., 6:])


def test_an_agent_is_scored_on_a_chain_and_the_folder_opens_again():
    settings = {"links": 3, "torque_limits": [0.5], "seeds": 2, "time_limit": 0.4, "workers": 1}
    results = benchmark.run(controllers=["zero"], agents={"push": push}, out="out", **settings)
    efforts = {cell.controller: cell.costs["effort"] for cell in results.cells}
    assert efforts == pytest.approx({"zero": 0, "push": 3 * 0.5**2 * 0.4})
    (task,) = {cell.condition.task for cell in benchmark.Results("out").cells}
    assert task == make_task(0.5, time_limit=0.4, links=3)


def test_a_controller_of_ones_own_runs_on_a_chain():
    class Pump(controllers.Controller):
        def act(self, observations, limits, memory):
            return push(observations) * (self.energy(observations) < self.pendulum.max_energy)

    settings = {"links": 3, "torque_limits": [0.5], "seeds": 1, "time_limit": 0.4, "workers": 1}
    (cell,) = benchmark.run(
        controllers=[], agents={"pump": benchmark.Factory(Pump)}, **settings
    ).cells
    assert cell.costs["effort"] == pytest.approx(3 * 0.5**2 * 0.4)


def test_validation_takes_a_chain():
    settings = {"time_limit": 0.2, "start": "upright", "reset_noise_scale": 0, "links": 3}
    scores = curves.validate(lambda observation: np.zeros(3), episodes=2, **settings)
    assert scores["return"] == pytest.approx(10)


@pytest.mark.figures
def test_the_commands_take_links(cli):
    printed = cli("run random --links 4 --time-limit 0.2 --plot run.png").out
    assert "of 51.94 J upright" in printed and Path("run.png").exists()
    cli("benchmark --links 3 -c random --seeds 1 --time-limit 0.2 --workers 1 --out out")
    assert "a chain of 3 links" in Path("out/summary.md").read_text("utf-8")


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("run mpc --links 3", "only with two links"),
        ("run nnm-mode1+estimator --links 3", "two links"),
        ("run nnm-mode4 --links 3", "4 links or more"),
        ("run nnm-mode3", "3 links or more"),
        ("run nnm-mode1 --links 3 --torque-limit 1:1:0", "a motor on every joint"),
        ("run zero --links 3 --csv run.csv", "two links"),
        ("run zero --links 3 --true-pendulum a.yml", "two links"),
        ("benchmark --links 3 --suite ladder", "quick, standard"),
        ("benchmark --links 3 -c zero --backend numba", "mujoco"),
    ],
)
def test_what_needs_two_links_says_so(cli, line, message):
    shutil.copy(ROOT / "examples" / "pendulum.yml", "a.yml")
    assert message in cli(line, code=2).err
