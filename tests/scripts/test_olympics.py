import importlib

import numpy as np
import pytest
from helpers import LAB, ROOT

DESIGN = LAB.frictionless()


@pytest.fixture
def olympics(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "scripts")
    return importlib.import_module("olympics")


@pytest.mark.parametrize(
    ("criteria", "score"),
    [  # History SAC on the acrobot and the pendubot, and MC-PILCO, from the public leaderboard
        ((1.000, 8.077749, 1.803712, 0.00954675, 88.496561), 0.655270),
        ((1.152, 7.673974, 2.359531, 0.00714659, 62.072620), 0.682378),
        ((1.138, 8.346171, 2.424529, 0.05389400, 114.257901), 0.479792),
    ],
)
def test_the_published_criteria_give_the_published_scores(olympics, criteria, score):
    assert olympics.score_2024(olympics.Criteria(*criteria)) == pytest.approx(score, abs=1e-6)


def test_the_criteria_of_a_run_that_is_known_by_hand(olympics):
    states, torques = np.zeros((5, 4)), np.zeros((5, 2))
    states[:, 0], states[:, 2], torques[:, 0] = (np.pi, 0, np.pi, np.pi, 0), 10, (1, -1, 1, -1, 1)
    expected = (0.004, 3 * np.pi, 0.008, 2, 0.8)
    assert olympics.criteria_of(DESIGN, states, torques) == pytest.approx(expected)
    states[3, 0] = 0
    assert olympics.score_2024(olympics.criteria_of(DESIGN, states, torques)) == 0


def test_upsets_last_their_time_and_do_not_wrap_the_error(olympics):
    upsets = olympics.Upsets(DESIGN, 0)
    wound = np.array([4 * np.pi, -4 * np.pi, 0, 0])
    torques = [x for k in range(30_000) if (x := upsets(0.002 * k, wound)) is not None]
    assert len(torques) == 1500
    assert np.median(torques, axis=0) == pytest.approx((-6, 6))


def test_mpc_is_up_again_soon_after_an_upset(olympics):
    upsets = olympics.Upsets(DESIGN, 0)
    settings = olympics.SETTINGS[2025, "pendubot"]
    up = olympics.is_up(DESIGN, olympics.simulate(DESIGN, "pendubot", settings, 6, upsets)[0])
    assert up[1000] and up[-1] and 0.7 < up.mean() < 0.9


def test_mpc_scores_well_by_the_rules_of_2024(olympics):
    assert olympics.score_2024(olympics.run_2024(DESIGN, "pendubot", None)) > 0.65
