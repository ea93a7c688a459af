"""A results folder grows, and never gives one agent the episodes of another."""

import ctypes
import importlib
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import episodes, lines_in

from nnm_gym import assets, benchmark
from nnm_gym.benchmark import Factory
from nnm_gym.benchmark.published import published_folder
from nnm_gym.benchmark.suites import SUITES

RUN = {"controllers": [], "torque_limits": [0.5], "seeds": 2, "time_limit": 1, "workers": 1}


def run(out="out", **changes):
    return benchmark.run(out=out, **RUN | changes)


def stored():
    return Path("out/episodes.jsonl").read_bytes()


@pytest.mark.parametrize("backend", ["mujoco", "numba"])
def test_more_seeds_run_only_the_new_ones_and_equal_a_fresh_run(backend):
    options = {"controllers": ["nnm-mode2", "random"], "backend": backend}
    run(**options)
    before = stored()
    run(seeds=4, **options)
    run("fresh", seeds=4, **options)
    assert stored().startswith(before)  # with their timings, which a second run would change
    assert episodes("out") == episodes("fresh") and lines_in("out") == 8
    assert [cell.episodes for cell in run(seeds=1, **options).cells] == [4, 4]


def test_seeds_that_an_interrupted_run_never_began_are_not_owed(monkeypatch):
    run(controllers=["zero"])
    with monkeypatch.context() as patch, pytest.raises(AttributeError):
        patch.delattr("nnm_gym.benchmark.jobs.JobRunner.play")
        run(controllers=["zero"], seeds=4000)
    assert run(controllers=["zero"]).cells[0].episodes == lines_in("out") == 2


def test_a_folder_with_the_users_own_figures_is_refused():
    Path("out/figures").mkdir(parents=True)
    Path("out/figures/robustness.pdf").write_text("mine")
    with pytest.raises(ValueError, match=r"figures/robustness\.pdf"):
        run(controllers=["zero"])


def test_published_cells_stay_and_a_pooled_row_keeps_its_meaning():
    options = {"controllers": ["ppo", "ppo-no-aids"], "time_limit": None, "start": "hanging"}
    run(suite="standard", published=True, **options)
    before = stored()
    assert all(cell.published for cell in run(suite="standard", **options).cells)
    with pytest.raises(ValueError, match="5 pooled training seeds in the row named 'ppo-no-aids'"):
        run(suite="quick", **options)
    assert stored() == before


def test_limits_and_rows_join_and_one_row_is_replaced():
    run(controllers=["zero"], agents={"mine": lambda x: [1, 1]})
    run(controllers=["random"], torque_limits=[0.3])
    others = [line for line in stored().splitlines() if b'"mine"' not in line]
    with pytest.raises(ValueError, match="--replace mine"):
        run(agents={"mine": lambda x: [1, 0]})
    with pytest.raises(ValueError, match=r"row to replace.*'nine'"):
        run(agents={"mine": lambda x: [1, 0]}, replace=["nine"])
    results = run(agents={"mine": lambda x: [1, 0]}, replace=["mine"])
    assert set(others) < set(stored().splitlines()) and lines_in("out") == 6
    efforts = {(x.controller, x.condition.task.torque_limit[0]): x.costs for x in results.cells}
    assert efforts.keys() == {("zero", 0.5), ("mine", 0.5), ("random", 0.3)}
    assert efforts["mine", 0.5]["effort"] == pytest.approx(0.25)


class Late:
    """What it holds shows only after more steps than any trial takes."""

    def __init__(self, gain):
        self.gain, self.steps = gain, 0

    def predict(self, observation):
        self.steps += 1
        return np.full(2, float(self.gain(self) if callable(self.gain) else 0) * (self.steps > 40))


def late_by_weights(value):
    layer = torch.nn.Linear(1, 1)
    layer.load_state_dict({"weight": torch.zeros(1, 1), "bias": torch.tensor([value])})
    return Late(lambda self: layer.bias.item())


def late_by_code(value):
    return Late((lambda self: 0.25) if value == 0.25 else (lambda self: 0.5))


def late_by_file(value):
    np.save("gain.npy", value)
    path = Path("gain.npy").absolute()
    return Factory(lambda env: Late(lambda self: np.load(path)))


def late_by_cache(value):
    np.save("gain.npy", value)
    Path("cached.py").write_text(
        "import functools, numpy\n@functools.cache\ndef gain(_=0): return numpy.load('gain.npy')"
    )
    sys.path.insert(0, "")
    module = importlib.reload(importlib.import_module("cached"))
    sys.path.pop(0)
    return Late(lambda self: module.gain())


@pytest.mark.parametrize("agent", [late_by_weights, late_by_code, late_by_file, late_by_cache])
def test_an_agent_is_known_by_its_contents(agent):
    run(agents={"mine": agent(0.25)})
    before = stored()
    run(agents={"mine": agent(0.25)})
    with pytest.raises(ValueError, match="another agent named 'mine'"):
        run(agents={"mine": agent(0.5)})
    assert stored() == before


def test_an_agent_whose_contents_cannot_be_read_is_run_again(monkeypatch):
    def make(env):
        handle = ctypes.pointer(ctypes.c_double(float(__import__("os").environ["GAIN"])))
        return Late(lambda self: handle[0])

    for gain in (0.25, 0.5):
        monkeypatch.setenv("GAIN", str(gain))
        results = run(agents={"mine": Factory(make)})
        assert results.cells[0].costs["effort"] == pytest.approx(2 * (gain / 2) ** 2 * 0.2)
    assert lines_in("out") == 2 and "run again every time" in str(results)


def test_a_sweeps_folder_is_one_row(cli):
    for seed, name in enumerate(["ppo-0.5", "sac-0.5"]):
        Path(f"sweep/seed-{seed}").mkdir(parents=True)
        shutil.copy(assets.FOLDER / f"{name}.npz", f"sweep/seed-{seed}/agent.npz")
    flags = "-c none --torque-limit 0.5 --seeds 1 --time-limit 1 --workers 1"
    assert "sweep: pools 2 agents" in cli(f"benchmark --agent sweep {flags}").out


def test_published_episodes_join_only_under_the_same_conditions(monkeypatch):
    options = {"suite": "standard", "published": True, "time_limit": None, "start": "hanging"}
    with monkeypatch.context() as patch:
        patch.setattr("nnm_gym.benchmark.jobs.JobRunner.play", None)
        results = run(None, controllers=None, seeds=20, **options)
    assert {cell.controller for cell in results.cells} == set(SUITES["standard"].controllers)
    assert all(cell.published for cell in results.cells)
    assert "All are the published episodes" in str(results)

    for other in ({"frame_skip": 10}, {"backend": "numba"}, {"torque_limits": [0.6]}):
        results = run(None, controllers=["ppo"], seeds=1, **options | other)
        assert results.cells[0].published is None and "†" not in str(results)


def test_the_published_episodes_are_what_the_code_gives():
    """The motion is chaotic, and another processor rounds otherwise, so medians are compared."""
    options = {"controllers": ["nnm-mode2", "ppo"], "time_limit": None, "seeds": 6}
    fresh, published = (run(None, published=each, **options).cells for each in (False, True))
    assert [cell.published for cell in published] == [
        published_folder().settings().versions["nnm-gym"]
    ] * 2
    for ours, theirs in zip(fresh, published, strict=True):
        assert ours.swing_up_time.value == pytest.approx(theirs.swing_up_time.value, rel=0.03)
