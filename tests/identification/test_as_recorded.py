"""Recordings as labs make them: free swings, other conventions, video, and faulty loggers."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from helpers import DATA, LAB, make, record

from nnm_gym import controllers, identification
from nnm_gym.estimation.terms import terms_of
from nnm_gym.identification import Recording
from nnm_gym.identification.conventions import Stated
from nnm_gym.identification.preparation import prepare
from nnm_gym.identification.result import files_for
from nnm_gym.physics.dynamics import wrap
from nnm_gym.physics.rig import Convention

SMOOTH = replace(LAB, friction=(0.002, 0.002), damping=(0.001, 0.0005))
WEIGHT = LAB.peak_gravity_torque
OURS = {"zero": (0, 0), "direction": "same", "second_angle": "relative"}  # which saves the search


def swing(seconds=3, step=10, pendulum=SMOOTH, state=(1.6, 0.5, 0, 0)):
    """The times and the angles of a free swing."""
    rows = record(
        pendulum, np.zeros((1000 * seconds // step, 2)), {"angle_step": 4e-4}, step, state
    )
    return np.arange(len(rows)) * step / 1000, np.unwrap(rows[:, :2], axis=0)


def assert_links(found, pendulum=LAB, within=0.01):
    assert terms_of(found.pendulum)[:5] == pytest.approx(terms_of(pendulum)[:5], rel=within)


def words(found):
    return " ".join(found.remarks())


def save(path, header, *columns):
    np.savetxt(path, np.column_stack(columns), "%.9g", ",", header=header, comments="")
    return path


def test_a_free_swing_gives_the_ratios_and_its_gravity_torque_the_rest(cli):
    save("swing.csv", "time,pos1,pos2", *swing())
    printed = cli("identify swing.csv --out mine.yml", code=2)
    assert "Ratios of the terms" in printed.out and "--gravity-torque" in printed.err
    assert not Path("mine.yml").exists()
    cli(f"identify swing.csv --gravity-torque {WEIGHT} --out mine.yml")
    assert_links(make(pendulum="mine.yml", rig="mine-rig.yml").unwrapped)
    assert files_for("mine.yml", None)  # a second fit may replace these, and those of old releases
    assert files_for(DATA / "v1" / "pendulum.yml", DATA / "v1" / "rig.yml")


def test_the_torques_of_a_small_steady_swing_are_no_noise():
    times = np.arange(1500) / 50
    torques = 0.15 * np.sin(2.5 * times)[:, None] * [1, 0]
    rows = record(LAB, torques, {"angle_noise": 0.003})[500:]
    steady = Recording(times[500:], rows[:, :2], rows[:, 2:4])
    assert prepare([steady], Stated(**OURS)).sources[0].is_driven


def test_noise_is_no_torque_and_degrees_are_suspected():
    times, angles = swing()
    noise = np.random.default_rng(0).normal(0, 0.02, angles.shape)
    (source,), *_, remarks = prepare([Recording(times, angles, noise)], Stated())
    assert not source.is_driven and "are noise" in " ".join(remarks)
    with pytest.raises(ValueError, match="degrees"):
        identification.fit(Recording(times, np.degrees(angles)))


@pytest.mark.parametrize(
    "convention",
    [
        Convention((np.pi, np.pi), second_angle="absolute"),
        Convention((0.05, -0.03)),
        Convention((-2.0, 1.0), (1, -1), torque_direction=(1, -1)),
        Convention((0.7, 2.9), (1, -1), "absolute", (-1, 1)),
    ],
    ids=["from upright", "a little off", "elbow reversed", "all at once"],
)
def test_the_convention_is_found(log, convention):
    angles = wrap(convention.readings(np.unwrap(log[:, 1:3], axis=0)))
    found = prepare([Recording(log[:, 0], angles, convention.torques(log[:, 3:5]))], Stated())
    assert replace(found.convention, zero=convention.zero) == convention
    assert np.abs(wrap(np.subtract(found.convention.zero, convention.zero))).max() < 0.005
    assert "cannot tell" not in " ".join(found.remarks)


def test_a_loop_on_the_written_files_takes_the_raw_readings(log, cli):
    convention = Convention((np.pi, -0.4), (-1, 1), "absolute", (-1, 1))
    raw = convention.readings(log[:, 1:3]), convention.torques(log[:, 3:5])
    cli("identify --out mine.yml", save("log.csv", "t,q1,q2,u1,u2", log[:, 0], *raw))
    assert_links(make(pendulum="mine.yml").unwrapped)
    loop = controllers.loop("mpc", torque_limit=0.4, pendulum="mine.yml", rig="mine-rig.yml")
    rig = vars(make(rig="encoder").unwrapped.rig) | vars(convention)
    assert controllers.Bench(LAB, rig).run(loop, 10)["is_success"]
    assert make(pendulum="mine.yml", rig="mine-rig.yml").reset(seed=0)[0][0] > 0.99


def test_what_a_small_swing_cannot_tell_is_said_and_can_be_stated():
    rows = record(LAB.frictionless(), identification.excitation(0.02, 4), "encoder")
    recording = Recording(np.arange(200) / 50, rows[:, :2], rows[:, 2:4])
    assert "--second-angle settles" in " ".join(prepare([recording], Stated()).remarks)
    assert "cannot tell" not in words(identification.fit(recording, **OURS))


@pytest.mark.parametrize(
    ("header", "step"), [("t,x,y,x,y", 33), ("time,tip_x,tip_y,elbow_x,elbow_y", 8)]
)
def test_the_markers_of_a_video_stand_for_the_angles(header, step):
    times, angles = swing(6, step, state=(1.0, 0.5, 0, 0))
    links = 900 * np.array(LAB.length) * np.exp(1j * (np.cumsum(angles, axis=1) + 0.03))
    points = 1j * np.cumsum(links, axis=1)[:, :: -1 if "tip" in header else 1] + 640 + 200j
    pixels = np.dstack([points.real, points.imag]).reshape(-1, 4)
    pixels += np.random.default_rng(0).normal(0, 0.3, pixels.shape)
    pixels[50, 2:], pixels[90, :2] = np.nan, 7  # a marker that is hidden, and one that is mistaken
    found = identification.fit(save("video.csv", header, times, pixels), gravity_torque=WEIGHT)
    assert_links(found, within=0.04)
    assert found.rig.convention == Convention() and "2 without a sound reading" in words(found)


def test_repeated_and_wrong_rows_are_left_out_and_counted():
    times, angles = swing(4, 1)
    logged = angles[(np.floor(times / 0.005 + 1e-9) * 5).astype(int)][::2]  # a sensor of 200 Hz
    logged[700] = 0
    found = identification.fit(Recording(times[::2], logged), gravity_torque=WEIGHT, **OURS)
    assert_links(found)
    assert "1 with wrong angles (first at 1.400 s)" in words(found) and "repeat the last" in words(
        found
    )
    assert found.rig.angle_noise < 0.001


def test_the_same_data_twice_and_a_pendulum_at_rest_are_left_out(log):
    whole, part = (Recording(x[:, 0], x[:, 1:3], x[:, 3:5]) for x in (log, log[100:400]))
    rest = Recording(log[:, 0], np.zeros((600, 2)), name="rest")
    found = prepare([part, rest, whole, whole], Stated(**OURS))
    assert [source.recording for source in found.sources] == [whole]
    assert "repeats data" in found.remarks[0] and "rest is at rest" in found.remarks[2]


def test_a_delay_of_several_steps_is_found():
    rows = record(LAB, identification.excitation(0.4, 4), {"delay": 0.135})
    found = identification.fit(Recording(np.arange(200) / 50, rows[:, :2], rows[:, 2:4]), **OURS)
    assert found.rig.delay == pytest.approx(0.135, abs=0.002)


def test_the_horizon_follows_the_pendulums_period():
    quick = replace(SMOOTH, gravity=9 * 9.81)
    found = identification.fit(
        Recording(*swing(3, 2, quick)), gravity=9 * 9.81, gravity_torque=9 * WEIGHT, **OURS
    )
    assert_links(found, quick)
    assert found.horizon < 0.1 and found.quality == "good"


def sines(times):
    return np.column_stack([np.sin(3 * times), 0.8 * np.sin(7.3 * times)])


@pytest.mark.parametrize(
    "angles",
    [
        lambda t, random: random.normal(size=(len(t), 2)),
        lambda t, random: random.normal(0, 0.05, (len(t), 2)).cumsum(axis=0),
        lambda t, random: np.outer(t, [2, -3]),
        lambda t, random: sines(t),
        lambda t, random: 0.2 * sines(t) + 0.2 * sines(1.7 * t),
    ],
    ids=["noise", "a random walk", "steady turning", "two sines", "four sines"],
)
def test_what_is_no_double_pendulums_motion_gets_no_fit(angles):
    times = np.arange(200) / 50
    with pytest.raises(ValueError, match="no double pendulum's motion"):
        identification.fit(Recording(times, angles(times, np.random.default_rng(0))))


def test_a_loops_log_is_read_as_it_is():
    loop = controllers.loop("energy", torque_limit=0.4, pendulum=LAB, log="run.csv")
    for seed in range(2):
        controllers.Bench(LAB, jitter=0.003, lost=0.05, wrong=0.01, seed=seed).run(loop, 3)
        loop.reset()
    loop.close()
    found = identification.fit("run.csv", **OURS)
    assert_links(found, within=0.03)
    assert len(found.predictions) == 2 and "with wrong angles" in words(found)


@pytest.mark.parametrize(
    "text", ["mass: [1, 1]\n", "# mine\ndelay: 0.01\n", "time,tau1,tau2\n0.000,0,0\n0.020,0,0\n"]
)
def test_a_users_file_survives_at_every_output(cli, text):
    outputs = "mine.yml", "new-rig.yml", "mine.png"
    for name in outputs:
        Path(name).write_text(text)
    for command in (
        "identify log.csv --out mine.yml",
        "identify log.csv --out new.yml",
        "identify log.csv --out other.yml --rig-out mine.yml",
        "identify log.csv --out other.yml --plot mine.png",
        "excite --torque-limit 1 --out mine.yml",
    ):
        assert "not a file that this command wrote" in cli(command, code=2).err
    assert {x.name: x.read_text() for x in Path().iterdir()} == dict.fromkeys(outputs, text)


def test_two_pendulums_are_not_fair_together_and_one_with_another_friction_is():
    def driven(pendulum, seed):
        rows = record(pendulum, identification.excitation(0.3, 4, seed=seed), None)
        return Recording(np.arange(200) / 50, rows[:, :2], rows[:, 2:4], name=f"log{seed}")

    heavier = replace(LAB, mass=1.15 * np.array(LAB.mass), inertia=1.15 * np.array(LAB.inertia))
    found = identification.fit([driven(LAB, 0), driven(heavier, 1)], **OURS)
    assert found.quality == "poor" and found.relative_error < 0.2
    assert found.disagreeing and "recordings disagree" in words(found)
    rougher = replace(LAB, friction=1.2 * np.array(LAB.friction))
    assert identification.fit([driven(LAB, 0), driven(rougher, 1)], **OURS).quality != "poor"


def test_a_coarse_clock_is_evened_out():
    times, angles = swing(4, 20)
    ticks = np.floor(64 * (times + 0.003)) / 64
    found = identification.fit(Recording(ticks, angles), gravity_torque=WEIGHT, **OURS)
    assert_links(found, within=0.02)
    assert "coarse" in words(found)


@pytest.mark.parametrize(("slower", "length"), [(1.1, "0.24"), (2, "0.8")])
def test_a_wrong_time_scale_is_a_poor_fit_to_the_given_length(slower, length):
    times, angles = swing(3)
    found = identification.fit(Recording(slower * times, angles), lengths=LAB.length, **OURS)
    assert found.quality == "poor"
    assert f"first link of {length} m" in words(found) and "slow motion" in words(found)


def test_turns_are_suspected(log):
    in_turns = Recording(log[:200, 0], np.unwrap(log[:200, 1:3], axis=0) / 6.283, log[:200, 3:5])
    assert "pos1 [turns]" in words(identification.fit(in_turns, **OURS))
