import mujoco
import numpy as np
import pytest
from helpers import pairs, pendulums, states
from hypothesis import given

from nnm_gym import Pendulum
from nnm_gym.modes import linear_modes
from nnm_gym.physics import dynamics
from nnm_gym.physics.integrator import flow, flow_jacobian
from nnm_gym.physics.model import physics_model


def test_the_papers_pendulum():
    assert Pendulum().max_energy == pytest.approx(12.9851, abs=1e-4)
    assert Pendulum().peak_gravity_torque == pytest.approx(6.49, abs=5e-3)
    frequencies, shapes = linear_modes()
    assert frequencies == pytest.approx([3.774995, 9.827766], abs=1e-6)
    assert shapes.ravel() == pytest.approx([1, 0.445414, 1, -3.075530], abs=1e-6)


@given(pendulums, states(30), pairs(-2, 2))
def test_mujoco_and_the_closed_form_agree(pendulum, state, torque):
    model = physics_model(pendulum)
    model.opt.enableflags |= mujoco.mjtEnableBit.mjENBL_ENERGY
    data = mujoco.MjData(model)
    mujoco.mj_forward(model, data)
    hanging = data.energy.sum()
    data.qpos, data.qvel, data.ctrl = state[:2], state[2:], torque
    mujoco.mj_forward(model, data)

    c, trig = pendulum.coefficients, dynamics.trig_of(*state[:2])
    acceleration = dynamics.acceleration(c, trig, *state[2:], *torque)
    assert data.qacc == pytest.approx(acceleration, rel=1e-9, abs=1e-9)
    energy = dynamics.energy(c, trig, *state[2:])
    assert data.energy.sum() - hanging == pytest.approx(energy, abs=1e-9)
    mujoco.mj_step(model, data, 50)
    end = flow(c, state[None], np.array([torque]), 0.05, 50)[0]
    assert [*data.qpos, *data.qvel] == pytest.approx(end, abs=1e-10)


def test_point_masses_simulate():
    pendulum = Pendulum(com=(0.5, 0.5), inertia=(0, 0))
    model = physics_model(pendulum)
    data = mujoco.MjData(model)
    data.qpos = 1, 2
    mujoco.mj_step(model, data, 200)
    end = flow(pendulum.coefficients, np.array([[1.0, 2, 0, 0]]), np.zeros((1, 2)), 0.2, 200)[0]
    assert [*data.qpos, *data.qvel] == pytest.approx(end, abs=1e-11)


@given(pendulums, states(10), pairs(-2, 2))
def test_the_flows_jacobian_matches_finite_differences(pendulum, state, torque):
    c, point = pendulum.coefficients, np.array([*state, *torque])
    nudged = point + 1e-6 * np.vstack([np.eye(6), -np.eye(6)])
    ends = flow(c, nudged[:, :4].copy(), nudged[:, 4:].copy(), 0.05, 25)
    jacobian = flow_jacobian(c, state[None], np.array([torque]), 0.05, 25, 6)[0]
    np.testing.assert_allclose(jacobian, (ends[:6] - ends[6:]).T / 2e-6, rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize(
    ("fields", "cause"),
    [
        ({"mass": (-1, 1)}, "mass must be positive"),
        ({"length": 0.5}, "length must have shape"),
        ({"damping": (0, -0.1)}, "damping must be zero or more"),
        ({"gravity": float("nan")}, "gravity must be finite"),
        ({"com": ("a", "b")}, "com must be numeric"),
    ],
)
def test_a_bad_pendulum_is_refused(fields, cause):
    with pytest.raises(ValueError, match=cause):
        Pendulum(**fields)
