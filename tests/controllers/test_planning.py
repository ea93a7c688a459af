from pathlib import Path

import numpy as np
import pytest
from helpers import make, play

from nnm_gym import assets, controllers
from nnm_gym.planning import Plan, planner, polish

COMMAND = "plan --torque-limit 1.5 --tries 1"


def test_a_new_plan_is_reproducible_and_min_time_finds_it(cli, monkeypatch):
    monkeypatch.setattr(planner, "_SEARCHES_PER_TRY", 2)
    assert "Planning: 100%" in cli(COMMAND).err
    env = make(torque_limit=1.5, time_limit=6)
    assert play(env, controllers.make("min-time", env))["settle_time"] < 2.2
    cli(COMMAND, "--workers", 1, "--out", "again.npz")
    (cached,) = Path("cache").glob("*/plan-1.5.npz")
    np.testing.assert_allclose(Plan.load("again.npz").torques, Plan.load(cached).torques, atol=1e-9)


def test_a_plan_that_does_not_converge_is_reported_and_not_saved(cli, monkeypatch):
    monkeypatch.setattr(polish, "_ITERATIONS", 1)
    monkeypatch.setattr(planner, "_BEAM_WIDTH", 300)
    assert "Maximum_Iterations_Exceeded" in cli(COMMAND, "--workers", 1, code=1).err
    assert not list(Path().rglob("*.npz"))


def test_a_plan_that_is_no_motion_is_refused():
    entries = dict(np.load(assets.FOLDER / "plan-0.5.npz"))
    entries["torques"][10] *= 0.9
    np.savez("bad.npz", **entries)
    with pytest.raises(ValueError, match=r"bad\.npz is damaged.*off by"):
        Plan.load("bad.npz")
