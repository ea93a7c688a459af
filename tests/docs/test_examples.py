"""Each test runs the commands in an example's docstring."""

import re
import runpy
from concurrent import futures
from functools import partial
from pathlib import Path
from types import SimpleNamespace

import imageio.v3 as imageio
import jax
import numpy as np
import pytest
from helpers import ROOT, assert_it_acted

from nnm_gym import benchmark

EXAMPLES = ROOT / "examples"


@pytest.fixture
def run_briefly(run, monkeypatch):
    """Runs an example whose code calls `benchmark.run`, with a budget for that."""

    def run_example(name, **budget):
        real, budget = benchmark.run, budget or {"seeds": 1, "time_limit": 2}
        monkeypatch.setattr(benchmark, "run", lambda *x, **options: real(*x, **options | budget))
        return run(EXAMPLES / name)

    return run_example


def test_no_example_is_left_out():
    """`scripts/libraries.py` runs those that need a library of their own."""
    text = Path(__file__).read_text("utf-8") + (ROOT / "scripts/libraries.py").read_text("utf-8")
    assert not [x.name for x in EXAMPLES.glob("*.py") if x.stem.removeprefix("with_") not in text]


def test_train_model_free(run_briefly):
    assert_it_acted(run_briefly("train_model_free.py"), "my ppo")
    assert Path("curves.pdf").exists()


def test_planning_agent(run, short_episodes):
    printed = run(EXAMPLES / "planning_agent.py")
    assert_it_acted(printed, "toy")
    assert "for 20000 env steps" in printed and "env_steps: 20000" in Path("toy.yml").read_text()


@pytest.mark.slow
def test_world_model_on_another_env(script):
    printed = script(EXAMPLES / "world_model_on_another_env.py")
    assert int(printed.split()[-1]) > -200


def test_clone_from_dataset(run_briefly):
    assert_it_acted(run_briefly("clone_from_dataset.py"), "clone")


def test_torque_curriculum(run_briefly):
    printed = run_briefly("torque_curriculum.py")
    assert "The limit is now (2.5, 2.5)" in printed
    assert_it_acted(printed, "curriculum")


def test_randomised_training(run_briefly):
    printed = run_briefly("randomised_training.py")
    assert_it_acted(printed, "ppo, randomised")


def test_other_library(script):
    printed = script(EXAMPLES / "other_library.py")
    assert_it_acted(printed, "by a function")
    rows = re.findall(r"^\| by a \w+ \| hanging (.*)\|.*\|$", printed, re.MULTILINE)
    assert len(rows) == 2 and rows[0] == rows[1]


def test_own_controller(run, script, monkeypatch):
    assert len((EXAMPLES / "own_controller.py").read_text("utf-8").splitlines()) < 40
    assert re.search(r"^pump .* \(\d/1\)", run(EXAMPLES / "own_controller.py"), re.MULTILINE)
    on_workers = partial(benchmark.run, workers=2, backend="numba")  # to which its class travels
    monkeypatch.setattr(benchmark, "run", on_workers)
    printed = script(EXAMPLES / "own_controller.py")
    assert re.search(r"\| pump \| .* \([56]/6\)", printed)


@pytest.mark.parametrize("name", ["realaigym_controller.py", "cloudpendulum_controller.py"])
def test_behind_the_interface_of(name, run):
    assert re.search(r"upright at \d\.\d+ s; stopped: None", run(EXAMPLES / name))


def test_after_realaigyms_reset_the_example_starts_anew_with_or_without_a_time():
    controller = runpy.run_path(EXAMPLES / "realaigym_controller.py")["LoopController"]("energy")
    first = controller.get_control_output_([0, 0, 0, 0], 0.0)
    assert controller.get_control_output_([0.01, 0, 0, 0], 0.002) == first  # it is held
    controller.get_control_output_([0, 0, 0, 0], 5.0)
    for time in (0.0, None):
        controller.reset_()
        assert controller.get_control_output_([0, 0, 0, 0], time) == first != [0, 0]


@pytest.mark.parametrize(("limit", "motors"), [(0.15, 2), ((0, 0.15), 1), ((0.15, 0), 1)])
def test_the_cloudpendulum_gets_a_torque_for_each_motor(limit, motors):
    example = runpy.run_path(EXAMPLES / "cloudpendulum_controller.py")["LoopController"]
    torques = example(torque_limit=limit).get_control_output([SimpleNamespace(position=0)] * 2)
    assert len(torques) == motors and all(torques)


def test_mode_map(run, monkeypatch):
    """On threads, because a process in which JAX has run must not fork."""
    monkeypatch.setattr(futures, "ProcessPoolExecutor", futures.ThreadPoolExecutor)
    assert "mode 2: {'reaches upright" in run(EXAMPLES / "mode_map.py")
    colours = imageio.imread("map.png")[..., :3].astype(int)
    above_the_legend = colours[: len(colours) * 3 // 4]
    assert (np.ptp(above_the_legend, axis=2) > 60).sum() > 300


@pytest.mark.slow
def test_fit_parameters(run, request):
    request.addfinalizer(partial(jax.config.update, "jax_enable_x64", False))  # which it sets
    errors = re.findall(r"off by (.*)%", run(EXAMPLES / "fit_parameters.py"))
    assert len(errors) == 5 and max(map(float, errors)) < 1


@pytest.mark.slow
def test_policy_by_gradients(run_briefly):
    printed = run_briefly("policy_by_gradients.py", workers=1)
    assert re.search(r"\| by gradients \| .* \((9|10)/10\)", printed)
    assert "| zero | ∞ (0/10)" in printed
