"""The control loop, on the simulated bench and on readings that no pendulum gives."""

import csv
import os
import signal
import subprocess
import sys
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from helpers import make, python, wait_for
from hypothesis import given
from hypothesis import strategies as st

from nnm_gym import Pendulum, controllers
from nnm_gym.controllers import Bench
from nnm_gym.envs.task import make_task
from nnm_gym.hardware.clock import Clock
from nnm_gym.hardware.senses import Extrapolator, Tracker
from nnm_gym.physics.rig import ENCODER

SEED = 1_000_000
pytestmark = pytest.mark.filterwarnings("ignore:the (controller took|loop is called)")


@pytest.fixture(scope="module")
def loops():
    return {
        name: controllers.loop(name) for name in ("nnm-mode2", "mpc", "ppo-history", "adaptive")
    }


@pytest.fixture
def loop(loops):
    loops["nnm-mode2"].reset()
    return loops["nnm-mode2"]


def constant(action):
    return lambda env: lambda observation: action


@pytest.mark.parametrize(("name", "seconds"), [("nnm-mode2", 33), ("mpc", 18)])
@pytest.mark.parametrize(
    "faults", [{"jitter": 0.003, "lost": 0.05, "wrong": 0.002}, {"zeros": (0.01, -0.01)}]
)
def test_it_swings_up_despite(name, seconds, faults):
    loop = controllers.loop(name, torque_limit=0.1)
    assert Bench(seed=SEED, **faults).run(loop, seconds)["is_success"] and loop.stopped is None


def test_a_bare_network_gets_evenly_spaced_readings(loops):
    loops["ppo-history"].reset()
    assert Bench(seed=SEED, jitter=0.003, lost=0.05).run(loops["ppo-history"], 15)["is_success"]


def test_it_finds_the_pendulum_again_after_a_long_gap_in_which_it_gives_no_torque(loop):
    bench = Bench(seed=SEED)
    bench.run(loop, 3)
    for _ in range(40):
        bench.apply(torques := loop(None, bench.time), loop.dt)
    assert not torques.any()
    assert bench.run(loop, 12)["is_success"] and loop.stopped is None


def test_the_senses_keep_track_of_links_that_whip_round():
    """The first link is light, so the elbow's speed doubles and halves within a few steps."""
    light = Pendulum((0.5, 1), (0.3, 0.3), (0.15, 0.2), (0.004, 0.004))
    with_model = Tracker(make_task(pendulum=light, rig=ENCODER), None)
    without, clock, bench = Extrapolator(0.02), Clock(0.02), Bench(light, seed=SEED)
    bench.push((0, 0.36))
    for step in range(60):
        clock.advance(bench.time)
        with_model.read(clock, angles := bench.read(), None)
        without.read(clock, angles, None)
        assert without.believed == clock.now
        assert step < 30 or with_model.state[2:] == pytest.approx(bench.state[2:], abs=0.3)
        bench.apply((0, 0), 0.02)


def speed_error(factor):
    """The mean error of the estimated speeds, if the drives report `factor` times the true ones."""
    seen, truth = [], []

    class Watcher(controllers.Controller):
        def act(self, observations, limits, memory):
            seen.append(observations[0, 4:])
            return np.sign(np.sin([[0.1, 0.25]] * np.array(len(seen))))  # the same in every run

    rig = {"angle_step": 0.02, "speed_noise": 0.01}
    loop, bench = controllers.loop(Watcher, rig=rig), Bench(rig=rig, seed=SEED)
    seen.clear()
    for _ in range(100):
        truth.append(bench.state[2:])
        bench.apply(loop(bench.read(), speeds=factor and factor * truth[-1]), loop.dt)
    return np.abs(np.subtract(seen, truth))[30:].mean()


@pytest.mark.filterwarnings("error:the speeds")
def test_the_drives_speeds_help():
    assert speed_error(1) < 0.5 * speed_error(None)


@pytest.mark.parametrize("factor", [57.3, 9.55, 0.159, -1], ids=["°/s", "rpm", "turns/s", "sign"])
def test_speeds_in_other_units_get_a_warning_and_do_no_harm(factor):
    with pytest.warns(match="disagree with its angles") as caught:
        error = speed_error(factor)
    assert error < 1.5 * speed_error(None)
    assert caught.pop(UserWarning).filename == __file__


@pytest.mark.parametrize("name", ["nnm-mode2", "mpc"])
@pytest.mark.parametrize("joint", ["shoulder", "elbow"])
def test_a_reversed_motor_and_a_frozen_encoder_stop_it_in_time(loops, name, joint):
    for faults, deadline, words in (
        ({"reversed_motor": joint}, 2, f"torque of the {joint} motor"),
        ({"frozen_encoder": joint, "frozen_from": 1.5}, 2, f"{joint} is frozen"),
    ):
        loops[name].reset()
        Bench(seed=SEED, **faults).run(loops[name], deadline)
        assert words in loops[name].stopped


def run_with_an_early_push(loop, seed, **faults):
    """On a pendulum with friction, which the loop has had no time to learn."""
    random = np.random.default_rng(5_000_000 + seed)
    model, factors = Pendulum(), random.uniform(0.95, 1.05, 2)
    fields = {"mass": factors * model.mass, "inertia": factors * model.inertia}
    pendulum = replace(model, friction=random.uniform(0, 0.2, 2), **fields)
    bench = Bench(pendulum, seed=5_000_000 + seed, **faults)
    loop.reset()
    for _ in range(random.integers(0, 4)):
        bench.apply(loop(bench.read(), bench.time), loop.dt)
    torques = loop(bench.read(), bench.time)
    bench.push(0.5 * 10 ** random.uniform(-2.3, -0.7) * random.uniform(-1, 1, 2))
    bench.apply(torques, loop.dt)
    bench.run(loop, 1.9)
    return loop.stopped


@pytest.mark.parametrize("seed", [38, 98, 186])
def test_a_push_at_the_start_is_no_reversed_motor(loop, seed):
    assert run_with_an_early_push(loop, seed) is None


@pytest.mark.parametrize("joint", ["shoulder", "elbow"])
def test_a_push_at_the_start_does_not_hide_a_reversed_motor(loop, joint):
    for seed in range(12):
        assert "against the torque" in run_with_an_early_push(loop, seed, reversed_motor=joint)


def test_a_stop_latches_until_a_reset(loop):
    Bench(seed=SEED, lost=1).run(loop, 1.2)
    assert "lost" in loop.stopped
    assert not any(loop((0.01 * k, 0)).any() for k in range(5))
    loop.reset()
    assert loop.stopped is None and loop((0.1, 0)).any()


def test_readings_that_never_change_do_not_get_torque_for_good(loop):
    for _ in range(350):
        loop((0, 0))
    assert "frozen" in loop.stopped
    patient = controllers.loop(constant([1, 1]), stop_on_faults=False)
    assert all(patient((0, 0)).any() for _ in range(350))


@pytest.mark.parametrize(
    "bench",
    [
        {"pushes": 0.1},
        {"pendulum": {"friction": (0.7, 0.7)}},
        {"pendulum": {"friction": (0.1, 0.6)}},
        {"pendulum": {"mass": (0.7, 0.63), "friction": (0.1, 0.1)}},
    ],
    ids=["pushes and falls", "at rest", "a stuck elbow", "a wrong model"],
)
def test_no_fault_is_seen_in(loop, bench):
    Bench(seed=SEED, **bench).run(loop, 12)
    assert loop.stopped is None


def test_the_limits_on_speed_and_turns_stop_it_but_a_wrong_reading_does_not():
    loop, bench = controllers.loop("mpc", max_speed=10), Bench(seed=SEED, wrong=0.02)
    speeds = []
    while not loop.stopped and bench.time < 5:
        speeds.append(np.abs(bench.state[2:]).max())
        bench.apply(loop(bench.read(), bench.time), loop.dt)
    assert "max_speed" in loop.stopped
    assert max(speeds[:-1]) < 10.1 and speeds[-1] > 9.9  # at the first reading over the limit
    loop, bench = (
        controllers.loop(constant([0, 1]), torque_limit=3, max_turns=1.5),
        Bench(seed=SEED),
    )
    bench.run(loop, 5)
    assert "elbow" in loop.stopped and 1.5 < bench.state[1] / (2 * np.pi) < 1.8


@pytest.mark.parametrize(("late", "words"), [(np.nan, "NaN"), (None, "TypeError")])
def test_a_controller_that_fails_stops_it(late, words):
    loop = controllers.loop(lambda env: lambda x: [1, 1] if x[3] > -0.9 else [1, 0 * late])
    assert loop((0, -1.5)).tolist() == [0, 0] and words in loop.stopped


numbers = st.floats() | st.floats(-4, 4)
readings = st.none() | st.tuples(numbers, numbers)
steps = st.none() | st.floats() | st.floats(-0.01, 0.05)


@given(st.lists(st.tuples(readings, steps, readings, st.integers(1, 6)), max_size=30))
def test_every_torque_is_finite_and_within_the_limit(loops, calls):
    for loop in loops.values():
        loop.reset()
        now = 0.0
        for angles, step, speeds, repeats in calls:
            for _ in range(repeats):
                now += step if step is not None and abs(step) < 1 else 0
                stamp = step if step is None or not abs(step) < 1 else now
                assert (np.abs(loop(angles, stamp, speeds)) <= 0.5).all()
        assert "controller" not in (loop.stopped or "")


def test_the_torques_are_clipped_and_a_plain_function_can_be_looped(monkeypatch):
    monkeypatch.setattr(controllers, "_registered", {})
    controllers.register("stiff", lambda env: lambda observation: [-30 * observation[1], 0.5])
    assert controllers.loop("stiff")((0.5, 0.0)).tolist() == [-0.5, 0.25]


def test_bad_arguments_are_refused(loop):
    with pytest.raises(ValueError, match="another torque limit"):
        controllers.loop(lambda env: controllers.make("energy", make(torque_limit=0.2)))
    with pytest.raises(ValueError, match="max_speed must be positive"):
        controllers.loop("zero", max_speed=-1)
    with pytest.raises(ValueError, match="angles must be two numbers"):
        loop([0, 0, 0])
    Path("notes.csv").write_text("mine")
    with pytest.raises(ValueError, match="no log of a control loop"):
        controllers.loop("zero", log="notes.csv")


def test_slow_calls_and_a_slow_controller_get_a_warning(loop):
    with pytest.warns(match="more slowly than every 20 ms"):
        for k in range(30):
            loop((0, 0), time=0.03 * k)
    slow = controllers.loop(lambda env: lambda x: time.sleep(0.002) or [0, 0], frame_skip=1)
    with pytest.warns(match="longer than the loop's step"):
        slow((0, 0))


def test_the_estimator_behind_a_rig_recovers_from_a_wrong_reading():
    env = make(rig="encoder", time_limit=14)
    policy, observation, state = controllers.make("nnm-mode2", env), env.reset(seed=SEED)[0], None
    for step in range(700):
        if step == 100:
            observation = np.array([np.cos(2.6), np.sin(2.6), np.cos(-0.9), np.sin(-0.9), 130, -45])
        action, state = policy.predict(observation, state)
        observation, *_, info = env.step(action)
    assert info["is_success"]


@pytest.mark.skipif(os.name != "posix", reason="it needs SIGKILL")
def test_the_log_survives_a_crash_and_a_later_run_is_added_to_it():
    program = """
import os, signal, time
from nnm_gym import controllers
loop = controllers.loop(lambda env: lambda x: [1, 0], log="run.csv")
loop((0.25, 0), time=7.0), loop(None, time=7.02), loop((0.25, 0), 7.04, (0.5, 0))
time.sleep(0.5)
os.kill(os.getpid(), signal.SIGKILL)
"""
    assert subprocess.run([sys.executable, "-c", program]).returncode == -signal.SIGKILL
    with Path("run.csv").open("a") as file:
        file.write("0.06,0.2")
    loop = controllers.loop("zero", log="run.csv")
    loop((0, 0))
    loop.close()
    rows = list(csv.DictReader(Path("run.csv").read_text().splitlines()))
    columns = [[row[key] for row in rows] for key in ("pos1", "tau1", "vel1", "run")]
    assert columns == [
        ["0.25", "", "0.25", "0.0"],
        ["0.5"] * 3 + ["0.0"],
        ["", "", "0.5", ""],
        list("1112"),
    ]
    assert rows[1]["status"] == "lost" and float(rows[2]["time"]) == 0.04


@pytest.mark.skipif(os.name != "posix", reason="it fills the disk by a limit on a file's size")
def test_the_log_loses_no_row_to_a_disk_that_is_full_for_a_while():
    import resource

    loop = controllers.loop("zero", log="run.csv")
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (1 << 20, before[1]))
    try:
        with Path("run.csv").open("a") as file:
            file.write("\n" * ((1 << 20) - 200))
        for _ in range(20):
            loop((0, 0))
        wait_for(lambda: Path("run.csv").stat().st_size == 1 << 20)
        time.sleep(0.1)
        with pytest.warns(match="rows wait in memory"):
            loop((0, 0))
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)
    loop.close()
    times = [float(line.split(",")[0]) for line in Path("run.csv").read_text().split()[1:]]
    assert times == pytest.approx(0.02 * np.arange(21))


def test_nothing_is_compiled_or_loaded_after_the_constructor():
    program = """
import gc, warnings
from numba.core.dispatcher import Dispatcher
from nnm_gym import Pendulum, controllers
warnings.simplefilter("ignore")
def signatures():
    return sum(len(x.signatures) for x in gc.get_objects() if isinstance(x, Dispatcher))
rough = Pendulum(friction=(0.02, 0.02))
for name, settings in [
    ("adaptive", {}), ("mpc", {}), ("mpc", {"torque_limit": (0, 2), "pendulum": rough}),
    ("nnm-mode2", {}), ("nnm-lp", {}), ("min-time", {}), ("fvi", {}), ("energy", {}),
]:
    loop = controllers.loop(name, **settings)
    before = signatures()
    controllers.Bench(settings.get("pendulum"), jitter=0.002, lost=0.1, wrong=0.01).run(loop, 9)
    loop(None), loop((0, 0), speeds=(1, 1))
    print(name, signatures() == before)
"""
    assert "False" not in python("-c", program)


def test_a_joint_that_a_push_has_stopped_dead_is_no_frozen_encoder():
    """Friction then holds the elbow, while the estimate of its speed is still far off."""
    model = Pendulum((2.55631, 0.97625), (0.6296, 0.44882), (0.27948, 0.37064), (0.08444, 0.01639))
    true = replace(
        model, mass=(2.46718, 0.97694), inertia=(0.0815, 0.0164), friction=(0.1604, 0.11718)
    )
    loop = controllers.loop("nnm-mode2", torque_limit=0.42306, pendulum=model)
    Bench(true, pushes=0.0691, seed=2758).run(loop, 1.5)
    assert loop.stopped is None
