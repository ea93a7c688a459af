import numpy as np
import pytest
from helpers import LAB, make_vec
from scipy.optimize import lsq_linear

from nnm_gym import Pendulum
from nnm_gym.physics.dynamics import dry_friction
from nnm_gym.physics.integrator import flow, flow_jacobian
from nnm_gym.planning.shooting import Model, resampled, shoot
from nnm_gym.planning.sqp import STATES, UNKNOWNS, Program, solve

PATH = np.random.default_rng(0).uniform(-1, 1, (41, 6)) * (3, 3, 5, 15, 0.5, 0.3)
SMOOTH = Model(Pendulum().coefficients, dry_friction(Pendulum()), 5)


@pytest.mark.parametrize("seed", range(5))
def test_the_quadratic_program_agrees_with_scipy(seed):
    random, n, softness = np.random.default_rng(seed), 6, 1e-3
    curvature, gradient, low, high = random.uniform(0.1, 1, (4, n + 1, UNKNOWNS))
    slopes, gaps = random.normal(size=(n, STATES, UNKNOWNS)), random.normal(size=(n, STATES))
    program = Program(curvature, gradient, 0 * low + 1e-12, -low, high, slopes, gaps, softness)

    equations = np.zeros((n, STATES, n + 1, UNKNOWNS))
    for k in range(n):
        equations[k, :, k], equations[k, :, k + 1] = slopes[k], -np.eye(STATES, UNKNOWNS)
    root = np.sqrt(curvature.ravel())
    matrix = np.vstack([equations.reshape(n * STATES, -1) / softness**0.5, np.diag(root)])
    target = -np.append(gaps / softness**0.5, gradient.ravel() / root)
    expected = lsq_linear(matrix, target, (-low.ravel(), high.ravel()), "bvls", tol=1e-14).x
    assert np.isclose(expected, -low.ravel()).any()
    assert solve(program, 10.0, 60)[0].ravel() == pytest.approx(expected, abs=1e-5)


def test_shooting_gives_the_flow_and_its_slopes():
    states, torques, c = PATH[:-1, :4].copy(), PATH[:-1, 4:].copy(), SMOOTH.c
    ends, slopes = shoot(SMOOTH, PATH, np.full(40, 0.02), np.ones(6))
    assert ends == pytest.approx(flow(c, states, torques, 0.02, 10), abs=1e-9)
    assert slopes[..., :6] == pytest.approx(flow_jacobian(c, states, torques, 0.02, 5, 6), abs=1e-3)
    later = flow(c, states, torques, 0.02 + 1e-7, 10)
    assert slopes[..., 6] == pytest.approx((later - ends) / 1e-7, rel=0.01, abs=0.1)


def test_shooting_with_dry_friction_agrees_with_mujoco():
    env = make_vec(40, "mujoco", pendulum=LAB, torque_limit=1)
    env.reset(options={"state": PATH[:-1, :4]})
    env.step(PATH[:-1, 4:])
    model = Model(LAB.coefficients, dry_friction(LAB), 10)
    assert shoot(model, PATH, np.full(40, 0.02), np.zeros(6))[0] == pytest.approx(
        env.state, abs=2e-3
    )


def test_resampling_keeps_the_motion_and_the_impulse():
    path = PATH.copy()
    for k in range(40):
        path[k + 1, :4] = flow(SMOOTH.c, path[k : k + 1, :4], path[k : k + 1, 4:], 0.02, 10)
    finer = resampled(SMOOTH, path, np.full(40, 0.02), np.ones(120))
    assert finer[::3, :4] == pytest.approx(path[:, :4], abs=1e-8)
    coarser = resampled(SMOOTH, path, np.full(40, 0.02), np.ones(17))
    assert coarser[:-1, 4:].mean(axis=0) == pytest.approx(path[:-1, 4:].mean(axis=0))
