import copy
from pathlib import Path

import mujoco
import numpy as np
import pytest
from helpers import make
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import solve_ivp
from scipy.optimize import fsolve

from nnm_gym import Pendulum, assets, modes
from nnm_gym.modes.chart import nearest_state
from nnm_gym.physics.dynamics import energy, mass_matrix, potential_energy, trig_of, wrap
from nnm_gym.physics.integrator import flow, flow_jacobian, rate

C, TOP = Pendulum().coefficients, Pendulum().max_energy
both_modes = pytest.mark.parametrize("mode", [1, 2])

# Mode, energy, period and turning point, from single shooting with DOP853 at 1e-13.
REFERENCE = [
    (1, 0.1, 1.6676432, 0.1565510, 0.0671719),
    (1, 6, 1.8660953, 1.6206725, -0.5200298),
    (1, 12.9, 4.0878742, 2.9999852, -0.0704656),
    (2, 0.1, 0.6755151, 0.1301011, -0.4001997),
    (2, 8, 1.7668249, 2.0389232, -3.1708436),
    (2, 12.9, 2.8249292, 2.9549404, -6.1220318),
]


@pytest.mark.parametrize("row", REFERENCE)
def test_reference_values(row):
    manifold = modes.load(row[0])
    assert [manifold.period(row[1]), *manifold.generator(row[1])] == pytest.approx(
        row[2:], abs=2e-7
    )


@both_modes
@pytest.mark.parametrize("level", [0.003, 2.77, 8.37, 12.61, 12.98])
def test_an_independent_solver_finds_the_same_orbit(mode, level):
    def residual(z):
        motion = solve_ivp(
            lambda t, x: rate(C, x, 0, 0),
            (0, z[2] / 4),
            [*z[:2], 0, 0],
            "DOP853",
            rtol=1e-12,
            atol=1e-12,
        )
        return [*motion.y[:2, -1], potential_energy(C, trig_of(*z[:2])) - level]

    manifold = modes.load(mode)
    ours = [*manifold.generator(level), manifold.period(level)]
    found, details, *_ = fsolve(residual, ours, xtol=1e-10, full_output=True)
    assert np.abs(details["fvec"]).max() < 1e-8
    assert ours == pytest.approx(found, abs=1e-6)


@both_modes
@given(level=st.floats(1e-6, TOP - 1e-6), phase=st.floats(-3.14, 3.14))
def test_a_state_has_its_energy_and_its_phase(mode, level, phase):
    q1, q2, v1, v2 = modes.load(mode).state(level, phase)
    assert energy(C, trig_of(q1, q2), v1, v2) == pytest.approx(level, rel=2e-6)
    assert wrap(np.arctan2(v1, q1) - phase) == pytest.approx(0, abs=1e-8)


@both_modes
@pytest.mark.parametrize("level", [0.5, 5, 11])
def test_a_state_left_alone_in_mujoco_is_back_after_a_period(mode, level):
    manifold, env = modes.load(mode), make(frame_skip=1).unwrapped
    start = manifold.state(level, 0.7)
    steps, rest = divmod(manifold.period(level), 1e-3)
    env.reset(options={"state": start})
    model, data = copy.copy(env.model), env.data
    mujoco.mj_step(model, data, int(steps))
    model.opt.timestep = rest
    mujoco.mj_step(model, data)
    assert np.append(data.qpos, data.qvel) == pytest.approx(start, abs=2e-4)


@both_modes
def test_the_family_runs_from_the_linear_mode_to_the_top(mode):
    manifold = modes.load(mode)
    assert manifold.period(0) == pytest.approx(
        2 * np.pi / modes.linear_modes().frequencies[mode - 1]
    )
    assert not manifold.state(0, 1).any()
    assert manifold.generator(TOP - 1e-6) == pytest.approx(
        [np.pi, -2 * np.pi * (mode - 1)], abs=1e-3
    )
    for outside in (-1, TOP):
        with pytest.raises(ValueError, match="has orbits from 0 to"):
            manifold.period(outside)


@both_modes
@pytest.mark.parametrize("level", [1, 5, 9])
def test_multipliers_are_the_eigenvalues_over_a_period(mode, level):
    ours = modes.load(mode).multipliers(level)
    assert np.poly(ours) == pytest.approx(np.poly(monodromy(mode, level)), rel=1e-4, abs=1e-4)


@both_modes
def test_the_onset_of_instability(mode):
    onset = modes.load(mode).unstable_energy()
    below, above = (np.abs(np.linalg.eigvals(monodromy(mode, onset + d))) for d in (-0.01, 0.01))
    assert below.max() < 1.01 < above.max()


def monodromy(mode, level):
    start, period = modes.load(mode).state([level], 0), modes.load(mode).period(level)
    return flow_jacobian(C, start, np.zeros((1, 2)), period, 4000, 4)[0]


def test_critical_angles():
    for mode, degrees in ((1, 176.04), (2, 175.28)):
        manifold = modes.load(mode)
        angle = manifold.generator(manifold.critical_energy(0.5))[0]
        assert np.degrees(angle) == pytest.approx(degrees, abs=0.005)
        assert manifold.generator(manifold.critical_energy(100))[0] == pytest.approx(np.pi / 2)


def test_arrays_keep_their_shape():
    manifold, levels = modes.load(1), np.ones((3, 1))
    assert manifold.period(levels).shape == (3, 1)
    assert manifold.generator(levels).shape == (3, 1, 2)
    assert manifold.multipliers(levels).shape == (3, 1, 4)
    assert manifold.state(levels, np.zeros(5)).shape == (3, 5, 4)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda f: f.pop("periods"), "no entry 'periods'"),
        (lambda f: f.update(periods=f["periods"] * 1.001), "not motions of its pendulum"),
        (lambda f: f.update(levels=f["levels"][1:]), "do not fit"),
        (lambda f: f.update(stability=f["stability"] * np.nan), "stability must be finite"),
        (lambda f: f.update(nodes=np.array([print])), "damaged"),
        (lambda f: f.update(format_version=3), "format version 3.*upgrade"),
        (lambda f: f.update(kind="plan"), "kind 'plan'"),
    ],
)
def test_a_changed_file_is_refused(change, cause):
    entries = dict(np.load(assets.FOLDER / "mode1.npz"))
    change(entries)
    np.savez("bad.npz", **entries)
    with pytest.raises(ValueError, match=f"bad.npz.*{cause}"):
        modes.Eigenmanifold.load("bad.npz")


def test_a_file_serves_a_pendulum_that_differs_only_by_rounding_and_in_its_drawing():
    redrawn = Pendulum(length=(0.5, 0.7), gravity=np.nextafter(9.81, 10))
    assert modes.Eigenmanifold.load(assets.FOLDER / "mode1.npz", redrawn).mode == 1


def test_a_damaged_or_mismatched_file_is_refused():
    good = (assets.FOLDER / "mode1.npz").read_bytes()
    for bad in (b"", good[:5000], good[:5000] + bytes(100) + good[5100:]):
        Path("bad.npz").write_bytes(bad)
        with pytest.raises(ValueError, match=r"bad\.npz is damaged"):
            modes.Eigenmanifold.load("bad.npz")
    with pytest.raises(ValueError, match=r"another pendulum: gravity 9.81, not 3.7"):
        modes.Eigenmanifold.load(assets.FOLDER / "mode1.npz", Pendulum(gravity=3.7))


@pytest.mark.parametrize("mode", [1, 2])
def test_an_orbit_in_time_is_the_motion_from_its_generator(mode):
    manifold, shares = modes.load(mode), np.array([0.1, 0.3, 0.6, 0.9])
    c, start = manifold.pendulum.coefficients, manifold.orbit([7.0], 0)
    ends = [flow(c, start, np.zeros((1, 2)), x * manifold.period(7.0), 2000)[0] for x in shares]
    np.testing.assert_allclose(manifold.orbit(7.0, shares), ends, atol=1e-4)


@pytest.mark.parametrize("mode", [1, 2])
def test_the_nearest_state_is_nearer_than_any_other_of_the_orbit(mode):
    manifold, random = modes.load(mode), np.random.default_rng(0)
    for level, share in random.random((20, 2)) * (12.98, 1):
        x = manifold.orbit(level, share) + random.normal(0, 0.02, 4) + (2 * np.pi, 0, 0, 0)
        mass = mass_matrix(manifold.pendulum.coefficients, x[1])
        nearest = nearest_state(manifold.chart, level, x, mass.ravel()[[0, 1, 3]], 10.0)
        gaps = x - np.vstack([nearest, manifold.orbit(level, np.linspace(0, 1, 4000))])
        gaps[:, :2] = wrap(gaps[:, :2])
        sizes = np.sum(gaps @ np.kron(np.diag([100, 1]), mass) * gaps, axis=1)
        assert sizes[0] == pytest.approx(sizes[1:].min(), rel=0.02, abs=1e-4)
