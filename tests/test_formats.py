"""Files that version 0.1.0 wrote. They never change, and every later version must open them."""

import numpy as np
import pytest
from helpers import DATA, make, play

from nnm_gym import assets, benchmark, controllers, modes, planning

V1 = DATA / "v1"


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
    paths = list(assets.FOLDER.glob("*.npz"))
    for path in paths:
        with np.load(path, allow_pickle=False) as file:
            assert not any(array.dtype.hasobject for array in file.values())
    assert 0 < sum(path.stat().st_size for path in paths) < 10e6


def test_results():
    (cell,) = benchmark.Results(V1 / "results").cells
    assert (cell.controller, cell.successes, cell.settle_time.value) == ("min-time", 2, 2.82)
