"""What must hold on every stack. `scripts/stacks.py` runs this on the oldest and the newest."""

import csv

import gymnasium as gym
import numpy as np
import pytest
from helpers import ROOT

from nnm_gym import ENV_ID, benchmark
from nnm_gym.physics.linear import linear_modes
from nnm_gym.support import compat


@pytest.mark.parametrize("backend", [pytest.param("mujoco", marks=pytest.mark.figures), "numba"])
def test_each_baseline_that_always_succeeds_on_the_leaderboard_swings_up(backend):
    with (ROOT / "docs" / "data" / "standard.csv").open(encoding="utf-8") as file:
        published = {
            row["controller"]: float(row["swing_up_time"])
            for row in csv.DictReader(file)
            if (row["start"], row["shoulder_limit"], row["success"]) == ("hanging", "0.5", "1.0")
        }
    options = {"torque_limits": [0.5], "seeds": 1, "workers": 1, "backend": backend}
    cells = {cell.controller: cell for cell in benchmark.run(out="out", **options).cells}
    for name in ("adaptive", "ppo-sparse", "world-model"):  # these are on the ladder alone
        published.pop(name, None)
    assert len(published) > 10
    for name, time in published.items():
        # The catch of `energy` comes by chance.
        assert cells[name].swing_up_time.value < (17 if name == "energy" else 1.5 * time), name


def test_the_linear_modes_are_real_where_eig_gives_complex_numbers(monkeypatch):
    expected, eig = linear_modes(), np.linalg.eig
    monkeypatch.setattr(np.linalg, "eig", lambda x: [each.astype(complex) for each in eig(x)])
    for found, wanted in zip(linear_modes(), expected, strict=True):
        assert found.dtype == float and (found == wanted).all()


def test_what_needs_partial_resets_refuses_the_vector_envs_of_gymnasium_1_0(monkeypatch):
    monkeypatch.setattr(compat, "_HAS_AUTORESET_MODES", False)
    compat.require_partial_resets(gym.make_vec(ENV_ID, 2), "this")
    with pytest.raises(ValueError, match=r"this needs Gymnasium 1\.1 for this env"):
        compat.require_partial_resets(gym.make_vec(ENV_ID, 2, "sync"), "this")
