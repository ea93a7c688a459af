from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import pytest
from helpers import make, make_vec, play, python, rods

from nnm_gym import Pendulum, controllers, modes
from nnm_gym.modes.closed_form import ClosedForm
from nnm_gym.modes.shooting import Shooting
from nnm_gym.physics.stored import cache_folder
from nnm_gym.plots.modes import FIGURES


def test_the_shooting_jacobian_matches_finite_differences():
    shooting = Shooting(ClosedForm(Pendulum()), 2, Pendulum().max_energy)
    orbit = shooting.linear_guess(-2.0)
    linearise = partial(
        shooting.linearise, blocks=shooting.system.jacobians(*shooting.unpack(orbit))
    )
    slopes = [linearise(orbit + d)[0] - linearise(orbit - d)[0] for d in 1e-6 * np.eye(len(orbit))]
    np.testing.assert_allclose(linearise(orbit)[1], np.transpose(slopes) / 2e-6, atol=1e-6)


@pytest.mark.slow
def test_the_command_rebuilds_the_shipped_assets_and_draws_them(cli):
    printed = cli("modes --out built --plot figures")
    assert "Computing mode 2: 100%" in printed.err
    assert "176.04" in printed.out
    assert len(list(Path("figures").glob("*.png"))) == 8
    cli("modes --out built --plot figures")
    levels = np.linspace(0, 12.985, 50)
    for mode in (1, 2):
        built = modes.Eigenmanifold.load(f"built/mode{mode}.npz")
        np.testing.assert_allclose(
            built.state(levels, 1), modes.load(mode).state(levels, 1), atol=1e-5
        )


@pytest.mark.parametrize("path", ["built/mode2.npz", "figures/torus.png"])
def test_the_command_refuses_to_replace_a_strangers_file_before_it_writes_any(cli, path):
    Path(path).parent.mkdir()
    Path(path).write_text("mine")
    assert path in cli("modes --out built --plot figures", code=2).err.replace("\\", "/")
    assert [each.read_text() for each in Path().rglob("*.*")] == ["mine"]


def test_a_cache_that_cannot_be_made_is_named():
    Path("cache").write_text("a file")
    with pytest.raises(ValueError, match="set NNM_GYM_CACHE"):
        modes.load(1, Pendulum(gravity=3))


def test_a_fold_is_named_and_the_other_mode_swings_up_with_its_armature():
    pendulum = replace(rods(2, 0.3, 0.5, 0.5), armature=(0.01, 0.001))
    with pytest.raises(
        modes.UnusableMode, match=r"mode 1 .* folds back in energy at .* J.*mode 2 works"
    ):
        modes.load(1, pendulum)
    env = make_vec(5, pendulum=pendulum, torque_limit=0.05 * pendulum.peak_gravity_torque)
    policy = controllers.make("nnm-mode2", env)
    assert play(env, policy)["is_success"].all()

    energy = pendulum.max_energy / 3
    start, period = policy.manifold.orbit(energy, 0), policy.manifold.period(energy)
    for armature, returns in ((pendulum.armature, True), ((0, 0), False)):
        orbit = make(pendulum=replace(pendulum, armature=armature), frame_skip=round(1000 * period))
        first = orbit.reset(options={"state": start})[0]
        assert (np.abs(orbit.step([0, 0])[0] - first).max() < 0.1) == returns


@pytest.mark.slow
def test_a_mode_whose_phase_turns_back_is_climbed_without_it():
    pendulum = rods(1, 1, 0.7, 0.3)
    manifold, top = modes.load(2, pendulum), pendulum.max_energy
    assert 0.07 < manifold.phase_energy / top < 0.11 and manifold.top_energy > 0.99999 * top
    assert manifold.state(0.05 * top, 0) == pytest.approx(manifold.orbit(0.05 * top, 0), abs=1e-7)
    with pytest.raises(ValueError, match=r"is a phase only up to .* orbit\(energy, share\)"):
        manifold.state(0.5 * top, 0)

    env = make_vec(4, pendulum=pendulum, torque_limit=[0.6, 0.6, 0.25, 0.25], time_limit=45)
    for name in ("nnm-mode2", "nnm-lp"):
        policy = controllers.make(name, env)
        assert policy.law == "nearest" and play(env, policy)["is_success"].all()
    with pytest.raises(ValueError, match='law="nearest" needs none'):
        controllers.make("nnm-mode2", env, law="phase")
    for figure in ("generators", "surfaces"):
        assert FIGURES[figure]([manifold]).axes


@pytest.mark.slow
def test_a_sharp_bend_of_the_family_is_taken_gently():
    """Near 54% of E_max, its orbits go from nearly stable to a multiplier of 100."""
    pendulum = Pendulum((1.91, 0.482), (0.225, 0.886), (0.0912, 0.529), (0.00806, 0.0315))
    limit = 0.01 * pendulum.peak_gravity_torque
    env = make_vec(40, pendulum=pendulum, torque_limit=limit, time_limit=80, backend="numba")
    # About one episode in a hundred loses the mode there, and starts again too late.
    assert play(env, controllers.make("nnm-mode2", env))["is_success"].mean() >= 0.9


def test_a_mode_whose_equations_are_nearly_singular_is_followed_to_the_top():
    masses, lengths = (2.1768207283, 0.5299903902), (0.2510481944, 0.5880078573)
    coms, inertias = (0.1829566743, 0.2353394180), (0.0114328794, 0.0152704912)
    pendulum = Pendulum(masses, lengths, coms, inertias)
    manifold = modes.load(1, pendulum)
    assert manifold.settings["early_end"] is None
    assert manifold.critical_energy(0.01 * pendulum.peak_gravity_torque) < pendulum.max_energy


@pytest.mark.slow
def test_processes_share_one_computation_through_the_cache():
    script = (
        "import sys, nnm_gym; sys.stderr = sys.stdout\n"
        "print(nnm_gym.modes.load(2, nnm_gym.Pendulum(gravity=9.81 * 4)).period(4.0))"
    )
    with ThreadPoolExecutor() as pool:
        outputs = list(pool.map(lambda _: python("-c", script), range(2)))
    assert sorted("Computing" in output for output in outputs) == [False, True]
    for output in outputs:
        assert float(output.split()[-1]) == pytest.approx(modes.load(2).period(1.0) / 2)

    (cache_folder(Pendulum(gravity=9.81 * 4)) / "mode2.npz").write_bytes(b"damaged")
    assert "Computing" in python("-c", script)
