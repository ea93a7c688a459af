"""The control loop on hardware that is wired wrongly, or whose sensors have died."""

import re

import numpy as np
import pytest

from nnm_gym import Pendulum, controllers
from nnm_gym.controllers import Bench

SEED = 1_000_000
REVERSED = "against the torque|no motor is reversed"
pytestmark = pytest.mark.filterwarnings("ignore:the controller took")


@pytest.fixture(scope="module")
def loops():
    return {name: controllers.loop(name) for name in ("nnm-mode2", "mpc", "adaptive")}


@pytest.fixture(params=["mpc", "adaptive"])
def loop(loops, request):
    loops[request.param].reset()
    return loops[request.param]


@pytest.mark.parametrize("has_angles", [True, False])
def test_a_time_that_stands_still_ends_the_torque_and_stops_it(loop, has_angles, caplog):
    """A sensor's thread that has died goes on giving its last reading."""
    bench = Bench(seed=SEED)
    bench.run(loop, 1)
    angles, stamp = bench.read() if has_angles else None, bench.time
    with pytest.warns(match="advance by less than 20 ms"):
        torques = np.array([loop(angles, stamp) for _ in range(60)])
    assert not torques[20:].any()
    assert "lost" in loop.stopped
    assert [each.message for each in caplog.records] == [f"The loop has stopped. {loop.stopped}"]


@pytest.mark.filterwarnings("ignore:the times", "error:the loop is called")
def test_it_goes_on_after_a_sensor_that_stalled_for_half_a_second(loop):
    bench = Bench(seed=SEED)
    bench.run(loop, 1)
    angles, stamp = bench.read(), bench.time
    for _ in range(25):
        bench.apply(loop(angles, stamp), loop.dt)
    assert bench.run(loop, 12)["is_success"] and loop.stopped is None


@pytest.mark.parametrize("name", ["nnm-mode2", "mpc", "adaptive"])
@pytest.mark.parametrize("joint", ["shoulder", "elbow"])
def test_an_encoder_that_is_dead_from_the_start_stops_it(loops, name, joint):
    loops[name].reset()
    Bench(seed=SEED, frozen_encoder=joint, frozen_from=0).run(loops[name], 3.5)
    assert f"{joint} is frozen" in loops[name].stopped


@pytest.mark.filterwarnings("ignore:friction takes more")
@pytest.mark.parametrize("frozen", [None, "elbow"])
def test_a_reversed_motor_beside_a_reading_that_stands_still_names_both_causes(frozen):
    """Friction holds this elbow, so its reading alone cannot show whether its encoder is dead."""
    pendulum = Pendulum(friction=(0, 5))
    loop = controllers.loop("nnm-mode2", pendulum=pendulum)
    faults = {"reversed_motor": "shoulder", "frozen_encoder": frozen, "frozen_from": 0}
    Bench(pendulum, seed=SEED, **faults).run(loop, 3.5)
    assert "against the torque of the shoulder" in loop.stopped
    assert ("elbow is frozen" in loop.stopped) == bool(frozen)


def test_a_reversed_motor_does_not_pass_for_friction_behind_noisy_drives():
    """While a motor pumps, its reversal acts just like dry friction of twice its torque."""
    rig = {"angle_step": 4e-4, "angle_noise": 3e-4, "torque_noise": 0.2}
    loop = controllers.loop("mpc", rig=rig)
    for seed in range(SEED, SEED + 4):
        loop.reset()
        Bench(rig=rig, seed=seed, reversed_motor="shoulder").run(loop, 2)
        assert "torque of the shoulder motor" in loop.stopped


def drive(loop, seconds, misread=np.copy, clock=float, **faults):
    """Run a loop anew on the bench, and give the highest true speed."""
    bench, peak = Bench(seed=SEED, **faults), 0.0
    loop.reset()
    while bench.time < seconds and not loop.stopped:
        bench.apply(loop(misread(bench.read()), clock(bench.time)), loop.dt)
        peak = max(peak, *np.abs(bench.state[2:]))
    return peak


MISREADINGS = {
    "elbow backwards": lambda q: q * (1, -1),
    "shoulder backwards": lambda q: q * (-1, 1),
    "both backwards": np.negative,
    "swapped": np.flip,
    "absolute": np.cumsum,
    "degrees": np.degrees,
    "turns": lambda q: q / (2 * np.pi),
}


@pytest.mark.parametrize("name", ["nnm-mode2", "mpc", "adaptive"])
@pytest.mark.parametrize("fault", MISREADINGS)
def test_angles_that_are_counted_wrongly_stop_it_at_a_swing_ups_speed(loops, name, fault):
    assert drive(loops[name], 10, MISREADINGS[fault]) < 45
    assert "in rad" in loops[name].stopped or "are rad" in loops[name].stopped


@pytest.mark.parametrize("joint", ["shoulder", "elbow"])
def test_a_reversed_motor_stops_it_under_friction_that_it_does_not_know(loop, joint):
    drive(loop, 6, reversed_motor=joint, pendulum={"friction": (0.15, 0.15)})
    assert re.search(REVERSED, loop.stopped)


def test_a_motor_that_is_reversed_after_adaptive_has_its_model_stops_it(loops):
    loop, bench = loops["adaptive"], Bench(seed=SEED)
    loop.reset()
    bench.run(loop, 1.5)
    assert loop.controller.stage != "Explore"
    while bench.time < 8 and not loop.stopped:
        bench.apply(loop(bench.read(), bench.time) * (1, -1), loop.dt)
    assert re.search(REVERSED, loop.stopped)


@pytest.mark.parametrize("reversed_motor", [None, "shoulder", "elbow"])
def test_weak_motors_are_judged_rightly_despite_friction_and_wrong_zeros(reversed_motor):
    """The zeros alone make gravity seem to give more torque than the motors do."""
    loop = controllers.loop("nnm-mode2", torque_limit=0.1)
    faults = {"pendulum": {"friction": (0.03, 0.03)}, "zeros": (0.025, 0.0)}
    drive(loop, 4, reversed_motor=reversed_motor, **faults)
    assert f"of the {reversed_motor} motor" in loop.stopped if reversed_motor else not loop.stopped


def test_an_elbow_that_unknown_friction_holds_is_no_reversed_motor():
    """The shoulder rocks the pendulum, while the elbow's torque stays under its friction."""
    random = np.random.default_rng(0)
    loop = controllers.loop(lambda env: lambda x: random.uniform(-1, 1, 2) * (1, 0.3))
    for seed in range(3):
        loop.reset()
        Bench({"friction": (0.15, 0.2)}, seed=seed).run(loop, 2)
        assert loop.stopped is None


def test_a_pendulum_that_someone_holds_stops_it(loops):
    loop, tremor = loops["nnm-mode2"], np.random.default_rng(0)
    loop.reset()
    for step in range(150):
        loop(0.7 + 0.03 * np.sin(0.3 * step + np.arange(2)) + tremor.normal(0, 1e-3, 2))
    assert "nobody holds the pendulum" in loop.stopped


@pytest.mark.parametrize("packets", [1, 5, 100], ids=["dead", "early", "swinging"])
def test_a_bus_that_repeats_its_last_packet_stops_it(loop, packets):
    readings = []
    drive(loop, packets * loop.dt + 2, lambda q: readings.append(q) or readings[:packets][-1])
    assert "is frozen" in loop.stopped


def test_a_runaway_stops_it_but_a_hard_push_that_is_braked_does_not(loops):
    pump = controllers.loop(lambda env: lambda x: np.where(x[4:] < 0, -1.0, 1.0))
    assert drive(pump, 10) < 70 and "no swing-up needs" in pump.stopped

    brake, bench = controllers.loop(lambda env: lambda x: -np.sign(x[4:])), Bench(seed=SEED)
    bench.push((6.5, 2))
    bench.run(brake, 0.1)
    assert bench.info["energy"] > 3 * Pendulum().max_energy
    bench.run(brake, 3)
    assert brake.stopped is None


def test_a_clock_that_is_too_coarse_is_named(loop):
    drive(loop, 5, clock=lambda time: np.floor(64 * time) / 64)
    assert "time.perf_counter()" in loop.stopped


def test_times_that_are_rounded_to_milliseconds_get_a_warning(loops):
    with pytest.warns(match="whole ticks of 4 ms"):
        drive(loops["nnm-mode2"], 1.2, clock=lambda time: np.floor(250 * time) / 250, jitter=0.002)


def test_adaptive_explores_more_gently_once_strong_motors_have_spun_the_links():
    rough = Pendulum((1.6, 0.7), (0.5, 0.4), (0.4, 0.2), (0.03, 0.005), friction=(3.8, 2.3))
    loop = controllers.loop("adaptive", torque_limit=11, stop_on_faults=False)
    assert drive(loop, 4, pendulum=rough, pushes=0.2) < 90


def test_pushes_and_bad_readings_are_no_fault(loop):
    Bench(seed=SEED, pushes=0.1, jitter=0.003, lost=0.05, wrong=0.002).run(loop, 8)
    assert loop.stopped is None


def test_an_option_of_the_controller_is_told_where_it_belongs():
    with pytest.raises(ValueError, match=r"top_speed.*controllers\.make"):
        controllers.loop("mpc", top_speed=17)
