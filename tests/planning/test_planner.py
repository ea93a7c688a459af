from pathlib import Path

import numpy as np
import pytest
from helpers import make, play

from nnm_gym import assets, controllers
from nnm_gym.planning import Plan, planner

COMMAND = "plan --torque-limit 1.5 --tries 1"


def test_a_new_plan_is_reproducible_and_min_time_finds_it(cli):
    assert "Planning: 100%" in cli(COMMAND).err
    env = make(torque_limit=1.5, time_limit=6)
    assert play(env, controllers.make("min-time", env))["swing_up_time"] < 1.6
    cli(COMMAND, "--workers", 1, "--out", "again.npz")
    (cached,) = Path("cache").glob("*/plan-1.5.npz")
    np.testing.assert_allclose(Plan.load("again.npz").torques, Plan.load(cached).torques, atol=1e-9)


def test_a_plan_that_does_not_converge_is_reported_and_not_saved(cli, monkeypatch):
    monkeypatch.setattr(planner, "_CLOSED_MISS", 0)
    assert "no plan converged" in cli(COMMAND, "--workers", 1, code=1).err
    assert not list(Path().rglob("*.npz"))


def test_a_plan_without_a_reserve_is_faster_and_has_a_file_of_its_own(cli):
    cli(COMMAND, "--workers", 1, "--reserve", 0.2)
    cli(COMMAND, "--workers", 1, "--reserve", 0)
    tight, roomy = (Plan.load(*Path().rglob(f"plan-reserve-{x}-1.5.npz")) for x in (0, 0.2))
    assert (
        np.abs(roomy.torques).max() <= 0.8 * 1.5 + 1e-9 < 0.99 * 1.5 < np.abs(tight.torques).max()
    )
    assert tight.swing_up_time < roomy.swing_up_time
    assert "reserve" in cli(COMMAND, "--reserve", 1, code=2).err


@pytest.mark.parametrize(
    "content", [b"my notes", (assets.FOLDER / "mode1.npz").read_bytes()], ids=len
)
def test_a_file_that_is_no_plan_is_not_replaced(cli, content):
    Path("mine.npz").write_bytes(content)
    assert "is not a file that this command wrote" in cli(COMMAND, "--out", "mine.npz", code=2).err
    assert Path("mine.npz").read_bytes() == content


def test_a_plan_that_is_no_motion_is_refused():
    entries = dict(np.load(assets.FOLDER / "plan-0.5.npz"))
    entries["torques"][10] *= 0.9
    np.savez("bad.npz", **entries)
    with pytest.raises(ValueError, match=r"bad\.npz is damaged.*off by"):
        Plan.load("bad.npz")
