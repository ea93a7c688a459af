import re
from pathlib import Path

import mujoco
import numpy as np
import pytest
from helpers import DATA, ROOT, make

from nnm_gym import controllers, modes

BOB = "<geom size='0.05' mass='1' pos='0 0 -0.5'/>"
ARM = (
    "<body><joint name='slider' type='slide' axis='1 0 0.3' stiffness='40' damping='1'/>"
    "<geom size='0.05' mass='1'/><body pos='0.1 0 0'>"
    "<joint name='swing' axis='0 1 0' stiffness='2' springref='0.8' armature='0.02' "
    f"frictionloss='0.1'/>{BOB}</body></body>"
)


def mjcf(bodies, more=""):
    return f"<mujoco><compiler angle='radian'/><worldbody>{bodies}</worldbody>{more}</mujoco>"


def model_of(bodies, more=""):
    return mujoco.MjModel.from_xml_string(mjcf(bodies, more))


def pendulum(joint="", bob=BOB):
    return f"<body name='bob'><joint name='a' axis='0 1 0' {joint}/>{bob}</body>"


def simulated(model, state, duration):
    model.opt.integrator, model.opt.timestep = mujoco.mjtIntegrator.mjINT_RK4, duration / 2000
    model.dof_damping[:] = model.dof_frictionloss[:] = 0
    data = mujoco.MjData(model)
    data.qpos, data.qvel = np.split(state, 2)
    mujoco.mj_step(model, data, 2000)
    return np.append(data.qpos, data.qvel)


@pytest.fixture(scope="module")
def arm():
    model = model_of(ARM)
    manifold = modes.compute(model, 2, max_energy=2)
    assert model.dof_damping[0] == 1
    return manifold


def test_the_orbits_and_multipliers_of_a_model_without_symmetry_are_mujocos(arm):
    assert isinstance(arm, modes.Eigenmanifold) and arm.top_energy == 2
    model, start, period = model_of(ARM), arm.orbit(1.7, 0), arm.period(1.7)
    assert start == pytest.approx([*arm.generator(1.7), 0, 0])
    assert simulated(model, start, period) == pytest.approx(start, abs=1e-7)
    for share in (0.3, 0.8):
        later = simulated(model, start, share * period)
        assert arm.orbit(1.7, share) == pytest.approx(later, abs=1e-5)

    data, heights = mujoco.MjData(model), []
    for data.qpos in arm.generator([0, 1.7]):
        mujoco.mj_forward(model, data)
        mujoco.mj_energyPos(model, data)
        heights.append(data.energy[0])
    assert heights[1] - heights[0] == pytest.approx(1.7, abs=1e-7)

    nudges = 1e-6 * np.eye(4)
    ends = [
        simulated(model, start + x, period) - simulated(model, start - x, period) for x in nudges
    ]
    true = np.poly(np.array(ends) / 2e-6)
    assert np.poly(arm.multipliers(1.7)) == pytest.approx(true, abs=1e-4)


def test_a_models_mode_is_stored_and_opened_and_is_no_pendulums(arm):
    arm.save("arm.npz")
    opened = modes.Eigenmanifold.load("arm.npz")
    for method in ("period", "generator", "multipliers"):
        assert (getattr(opened, method)([[0, 1]]) == getattr(arm, method)([[0, 1]])).all()
    with pytest.raises(ValueError, match="and not of a model"):
        controllers.make("nnm-mode2", make(), manifold="arm.npz")
    with pytest.raises(ValueError, match="orbits from 0 to 2 J"):
        opened.period(2.1)


def test_the_sample_of_version_2_opens():
    manifold = modes.Eigenmanifold.load(DATA / "v2" / "eigenmanifold.npz")
    assert manifold.period(1e-6) == pytest.approx(2 * np.pi * np.sqrt(0.251 / 4.905), rel=1e-6)


def test_the_papers_pendulum_as_an_mjcf_has_the_shipped_mode():
    ours, shipped = modes.compute(ROOT / "assets" / "pendulum.xml", 2, 3), modes.load(2)
    energies = np.linspace(0, 3, 14)
    for method, tolerance in (("period", 1e-6), ("generator", 1e-6), ("multipliers", 1e-3)):
        expected = getattr(shipped, method)(energies)
        assert np.sort(abs(getattr(ours, method)(energies))) == pytest.approx(
            np.sort(abs(expected)), abs=tolerance
        )
    assert ours.unstable_energy() == pytest.approx(shipped.unstable_energy(), abs=1e-3)


def test_a_pendulum_that_starts_upright_swings_about_hanging_until_it_is_upright_again():
    from scipy.special import ellipk

    with pytest.warns(UserWarning, match=r"ends at an unstable equilibrium at 9\.81 J"):
        manifold = modes.compute(model_of(pendulum(bob=BOB.replace("-0.5", "0.5"))), 1, 20)
    assert manifold.generator(0) == pytest.approx([np.pi])
    energies = np.array([1, 9, 9.8099])
    exact = 4 * np.sqrt(0.251 / 4.905) * ellipk(energies / 9.81)
    assert manifold.period(energies) == pytest.approx(exact, rel=1e-7)


def test_a_limit_ends_a_mode_and_is_refused_below_max_energy():
    model, energy = model_of(pendulum("range='-0.1 1'")), 4.905 * (1 - np.cos(0.1))
    with pytest.warns(UserWarning, match=r"meets the limit of a at 0\.0245"):
        assert 0.999 * energy < modes.compute(model).top_energy < energy
    wall = "<geom type='box' size='0.1 1 1' pos='0.16 0 0'/>"
    with pytest.raises(ValueError, match=r"contact between .* at most 0\.00098"):
        modes.compute(model_of(wall + pendulum()), max_energy=1)


@pytest.mark.slow
def test_a_fold_is_where_the_closed_form_has_it_and_what_lies_below_is_kept():
    from helpers import rods

    from nnm_gym.physics.model import physics_model

    links = rods(2, 0.3, 0.5, 0.5)
    model, fold = physics_model(links), modes.survey(1, links).fold_energy
    with pytest.warns(UserWarning, match="folds back in energy"):
        manifold = modes.compute(model)
    assert 0.999 * fold < manifold.top_energy < fold
    start = manifold.orbit(manifold.top_energy, 0)
    end = simulated(model, start, manifold.period(manifold.top_energy))
    assert end == pytest.approx(start, abs=1e-5)


@pytest.mark.parametrize(
    ("bodies", "more", "message"),
    [
        (pendulum("type='ball'"), "", "a free or ball joint"),
        (
            pendulum(bob="<geom size='0.1'/>"),
            "",
            "no stable rest: gravity or a spring must stiffen a",
        ),
        (pendulum("range='0.1 1'"), "", "at its rest position, it meets the limit of a"),
        (pendulum(), "<equality><joint joint1='a'/></equality>", "an equality constraint"),
        (pendulum(), "<actuator><position joint='a'/></actuator>", "acts without a command"),
        (pendulum(bob=f"<joint axis='1 0 0'/>{BOB}"), "", "modes 1 and 2 share the frequency"),
        (BOB, "", "0 joints"),
    ],
)
def test_what_has_no_modes_is_refused(bodies, more, message):
    with pytest.raises(ValueError, match=message):
        modes.compute(model_of(bodies, more))


def test_a_urdf_whose_links_touch_at_rest_works_with_what_its_refusal_advises():
    shape = "<collision><geometry><sphere radius='0.1'/></geometry></collision>"
    inertia = "<inertia ixx='1' iyy='1' izz='1' ixy='0' ixz='0' iyz='0'/>"
    mass = f"<inertial><origin xyz='0 0 -1'/><mass value='1'/>{inertia}</inertial>"
    links = f"<link name='base'>{shape}</link><link name='arm'>{shape}{mass}</link>"
    joint = "<joint name='a' type='continuous'><parent link='base'/><child link='arm'/></joint>"
    Path("a.urdf").write_text(f"<robot name='a'>{links}{joint}</robot>")
    with pytest.raises(ValueError, match="makes contact") as refusal:
        modes.compute("a.urdf")
    advice = re.search("<option>.*</option>", str(refusal.value))[0]
    Path("a.urdf").write_text(f"<robot name='a'><mujoco>{advice}</mujoco>{links}{joint}</robot>")
    period = modes.compute("a.urdf", max_energy=1e-4).period(0)
    assert period == pytest.approx(2 * np.pi * np.sqrt(2 / 9.81))


def test_the_command_takes_a_file_that_the_env_refuses_for_its_springs(cli):
    text = (ROOT / "assets" / "pendulum.xml").read_text().replace('spring="disable"', "")
    Path("a.xml").write_text(
        text.replace('<joint name="elbow"', '<joint stiffness="1" name="elbow"')
    )
    assert "nnm-gym modes --model FILE" in cli("run zero --pendulum a.xml", code=2).err
    Path("mine.mp4").write_text("mine")
    assert "mine.mp4" in cli("modes --model a.xml --video mine.mp4", code=2).err
    assert "unknown mode 3" in cli("modes --model a.xml --mode 3", code=2).err
    printed = cli("modes --model a.xml --mode 2 --max-energy 1e-5 --out out").out
    assert "At rest: shoulder 0.000000, elbow 0.000000\nmode 2: period 0." in printed
    assert modes.Eigenmanifold.load("out/mode2.npz").top_energy == 1e-5


@pytest.mark.slow
def test_the_command_draws_and_films_a_model(cli):
    Path("arm.xml").write_text(mjcf(ARM))
    cli("modes --model arm.xml --max-energy 0.5 --plot figures --video arm.mp4")
    assert len(list(Path("figures").glob("*.png"))) == 4 and Path("arm.mp4").stat().st_size > 10_000
