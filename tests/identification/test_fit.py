from dataclasses import replace
from pathlib import Path

import imageio.v3 as imageio
import numpy as np
import pytest
from helpers import LAB, make, pendulums, play, record
from hypothesis import given

from nnm_gym import Pendulum, Rig, controllers, identification
from nnm_gym.estimation.terms import pendulum_of, terms_of
from nnm_gym.identification import Recording


def recording_of(rows, step=0.02, speeds=True):
    return Recording(
        np.arange(len(rows)) * step, rows[:, :2], rows[:, 2:4], rows[:, 4:] if speeds else None
    )


@given(pendulums)
def test_any_pendulums_terms_give_a_pendulum_with_the_same_motion(pendulum):
    other = pendulum_of(terms_of(pendulum), pendulum.gravity, None)
    assert terms_of(other) == pytest.approx(terms_of(pendulum))
    assert other.length[0] == pytest.approx(pendulum.length[0])


def test_it_finds_the_terms_within_their_errors_and_the_rig(log):
    found = identification.fit(recording_of(log[:, 1:]))
    values, errors = np.array([term[:2] for term in found.terms.values()]).T
    assert terms_of(found.pendulum) == pytest.approx(values)
    assert (np.abs(values - terms_of(LAB)) < 4 * errors).all()
    assert (errors[:5] < 0.01 * values[:5]).all() and found.quality == "good"
    assert (found.rig.delay, found.rig.speeds, found.rig.angle_noise) == (0.004, "differenced", 0)
    assert found.rig.angle_step == pytest.approx(2 * np.pi / 2**14)
    assert found.rig.torque_noise == pytest.approx(0.003, rel=0.4)


def test_recordings_of_different_rates_with_noise_jitter_and_known_lengths():
    rig, recordings = Rig(angle_noise=0.001, speed_noise=0.05, delay=0.012), []
    for seed, rate in enumerate((5, 10)):
        rows = record(LAB, identification.excitation(0.4, 6, rate, seed=seed), rig, 1 * rate)
        kept = np.random.default_rng(0).random(len(rows)) > 0.02  # rows that the logger lost
        times = 1e6 + np.arange(len(rows)) * rate / 1000
        recordings.append(Recording(times[kept], *np.split(rows[kept], 3, axis=1)))
    found = identification.fit(recordings, lengths=(0.2, 0.3))
    assert found.pendulum.length == (0.2, 0.3) and found.other_length is None
    assert terms_of(found.pendulum)[:5] == pytest.approx(terms_of(LAB)[:5], rel=0.03)
    assert (found.rig.angle_step, found.rig.speeds) == (0, "exact")
    estimated = found.rig.angle_noise, found.rig.speed_noise, found.rig.delay
    assert estimated == pytest.approx((0.001, 0.05, 0.012), rel=0.2)


def test_the_prediction_is_the_envs_and_tells_a_wrong_model():
    rows = record(LAB, identification.excitation(0.4, 3, 2), {"delay": 0.006}, 2)

    def error(pendulum, rig=None):
        return identification.prediction_error(pendulum, recording_of(rows, 0.002), rig)

    assert error(LAB, {"delay": 0.006}) < 1e-3 < error(LAB) < error(replace(LAB, mass=(0.5, 0.8)))


def test_it_says_what_a_recording_leaves_open():
    torques = identification.excitation((0.3, 0), 3)
    with pytest.raises(ValueError, match="neither joint moves"):
        identification.fit(recording_of(record(LAB, torques / 30, "encoder")))
    stuck = identification.fit(
        recording_of(record(replace(LAB, friction=(0.02, 3)), torques, "encoder"))
    )
    assert stuck.quality == "poor" and {"inertia2", "friction2"} < set(stuck.undetermined)
    assert "friction1" not in stuck.undetermined and "do not determine" in stuck.remarks()[1]


def test_one_driven_recording_among_free_swings_is_never_held_out_whole(log):
    free = [record(LAB, np.zeros((120, 2)), "encoder", state=(x, 1, 0, 0)) for x in (1, 2)]
    found = identification.fit(map(recording_of, [log[:200, 1:] * [1, 1, 1, 1, 57, 57], *free]))
    assert found.quality != "poor" and found.rig.speeds == "differenced"
    assert "are not in rad/s" in " ".join(found.findings)


def test_from_a_log_of_the_command_line_to_a_swing_up(cli):
    cli("run energy --rig encoder --time-limit 6 --csv log.csv")
    Path("other.yml").write_text(
        "mass: [1, 1]\nlength: [0.5, 0.5]\ncom: [0.2, 0.2]\ninertia: [0, 0]"
    )
    printed = cli("identify log.csv --out mine.yml --plot fit.png --compare other.yml").out
    ours, theirs = next(x for x in printed.splitlines() if x.startswith("log.csv")).split()[1:]
    assert 10 * float(ours) < float(theirs) and "The fit is good" in printed
    assert imageio.imread("fit.png").std() > 10

    believed = make(pendulum="mine.yml", rig="mine-rig.yml", torque_limit=0.3)
    assert believed.unwrapped.rig.delay == 0.004
    policy = controllers.make("mpc", believed)
    assert play(make(rig="encoder", torque_limit=0.3, time_limit=9), policy)["is_success"]


def test_an_excitation_keeps_within_its_limits_and_swings_widely(cli):
    assert "needs --pendulum" in cli("excite --torque-limit 1 --top-speed 5 --out x", code=2).err
    cli("excite --torque-limit 0:1 --seconds 2 --frame-skip 50 --out blind.csv")
    cli("excite --torque-limit 3:1 --seconds 20 --out blind.csv")
    blind = np.loadtxt("blind.csv", delimiter=",", skiprows=1)
    assert blind.shape == (1000, 3) and np.abs(blind[:, 1:]).max(0) == pytest.approx(
        [3, 1], rel=0.01
    )
    torques = identification.excitation((3, 1), 20, pendulum=Pendulum(), top_speed=10)
    speeds = [np.abs(record(Pendulum(), x, None)[:, 4:]).max() for x in (torques, blind[:, 1:])]
    assert 4 < speeds[0] < 10 < speeds[1]
