import numpy as np
import pytest
from helpers import pairs, states
from hypothesis import given
from scipy.linalg import sqrtm
from scipy.optimize import linprog

from nnm_gym import Pendulum
from nnm_gym.controllers.nnm_lp import most_power
from nnm_gym.controllers.parts import hold, laws
from nnm_gym.controllers.parts.bootstrap import bootstrap_torque
from nnm_gym.physics.dynamics import mass_matrix

C = Pendulum().coefficients
vectors = pairs(-2, 2).map(lambda pair: np.round(pair, 3))
limits = pairs(0.1, 2).map(np.array)


@given(vectors, vectors, limits)
def test_headroom_solves_the_papers_linear_program(base, direction, limit):
    rows = np.append(direction, -direction)[:, None]
    solved = linprog([-1], rows, np.append(limit - base, limit + base))
    expected = solved.x[0] if (np.abs(base) < limit).all() and direction.any() else 0
    assert laws.torque_headroom(base, direction, limit) == pytest.approx(expected)


@given(vectors, vectors, vectors, limits)
def test_most_power_solves_its_linear_program(speed, slope, room, limit):
    torque = most_power(speed, slope, room[0], np.inf, limit)
    solved = linprog(-speed, [slope], room[:1], bounds=np.outer(limit, (-1, 1)))
    assert (np.abs(torque) <= limit).all()
    if solved.success:
        assert speed @ torque == pytest.approx(-solved.fun, abs=1e-6)
        assert slope @ torque <= room[0] + 1e-6
    else:
        assert slope @ torque == pytest.approx(-np.abs(slope) @ limit)


@given(vectors, vectors, vectors, limits)
def test_most_power_buys_slack_when_it_is_cheaper(speed, slope, room, limit):
    torque = most_power(speed, slope, room[0], 0.7, limit)
    bounds = [*np.outer(limit, (-1, 1)), (0, None)]
    solved = linprog([*-speed, 0.7], [[*slope, -1]], room[:1], bounds=bounds)
    gain = speed @ torque - 0.7 * max(slope @ torque - room[0], 0)
    assert gain == pytest.approx(-solved.fun, abs=1e-6)


@given(states(1), vectors, limits)
def test_saturation_gives_the_nearest_acceleration(state, torque, limit):
    mass = mass_matrix(C, state[1])
    grid = np.stack(np.meshgrid(*[np.linspace(-1, 1, 41)] * 2), axis=-1).reshape(-1, 2) * limit
    misses = np.vstack([laws.saturate(mass, torque, limit), grid]) - torque
    costs = np.einsum("ni,ij,nj->n", misses, np.linalg.inv(mass), misses)
    assert (np.abs(misses[0] + torque) <= limit + 1e-12).all()
    assert costs[0] <= costs[1:].min() + 1e-9


@given(states(1))
def test_the_hold_is_the_papers_equation(offset):
    design, x = hold.design_hold(Pendulum(), 8.0), offset / 10 + (np.pi, 0, 0, 0)
    root_k, root_m = sqrtm(design.stiffness), sqrtm(mass_matrix(C, x[1]))
    damping = root_k @ root_m + root_m @ root_k
    expected = laws.gravity_at(C, x) - design.stiffness @ offset[:2] / 10 - damping @ x[2:]
    assert hold.hold_torque(C, design, x, np.full(2, 1e3)) == pytest.approx(expected, abs=1e-9)


@given(states(30))
def test_bootstrap_brakes_each_joint(state):
    assert (bootstrap_torque(C, state, 10.0) * state[2:] <= 0).all()
