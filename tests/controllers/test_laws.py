import numpy as np
import pytest
from helpers import make, pairs, states
from hypothesis import given
from scipy.linalg import sqrtm
from scipy.optimize import linprog

from nnm_gym import Pendulum, controllers, modes
from nnm_gym.controllers import laws
from nnm_gym.controllers.nnm import climb
from nnm_gym.controllers.nnm.climb import BOOTSTRAP, HOLD, START, SWING_UP, next_stage
from nnm_gym.controllers.nnm.improved import DEPARTURES
from nnm_gym.controllers.nnm.lp import most_power
from nnm_gym.physics.dynamics import gravity_torque, mass_matrix, trig_of

C = Pendulum().coefficients
vectors = pairs(-2, 2).map(lambda pair: np.round(pair, 3))
limits = pairs(0.1, 2).map(np.array)


@given(vectors, vectors, limits)
def test_headroom_solves_the_papers_linear_program(base, direction, limit):
    rows = np.append(direction, -direction)[:, None]
    solved = linprog([-1], rows, np.append(limit - base, limit + base))
    expected = solved.x[0] if (np.abs(base) < limit).all() and direction.any() else 0
    assert climb.torque_headroom(base, direction, limit) == pytest.approx(expected)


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
    misses = np.vstack([laws.saturate(laws.mass_at(C, state), torque, limit), grid]) - torque
    costs = np.einsum("ni,ij,nj->n", misses, np.linalg.inv(mass), misses)
    assert (np.abs(misses[0] + torque) <= limit + 1e-12).all()
    assert costs[0] <= costs[1:].min() + 1e-9


@given(states(1))
def test_the_hold_is_the_papers_equation(offset):
    design, x = laws.design_hold(Pendulum(), 8.0), offset / 10 + (np.pi, 0, 0, 0)
    stiffness = 64 * mass_matrix(C, 0)
    root_k, root_m = sqrtm(stiffness), sqrtm(mass_matrix(C, x[1]))
    damping = root_k @ root_m + root_m @ root_k
    expected = gravity_torque(C, trig_of(*x[:2])) - stiffness @ offset[:2] / 10 - damping @ x[2:]
    assert laws.hold_torque(C, design, x, np.full(2, 1e3)) == pytest.approx(expected, abs=1e-9)


@given(states(30))
def test_bootstrap_brakes_each_joint(state):
    assert (laws.bootstrap_torque(C, state, 10.0) * state[2:] <= 0).all()


@given(states(1))
def test_the_stabiliser_is_the_papers_equation(deviation):
    mass = mass_matrix(C, deviation[1])
    wanted = -49 * deviation[:2] - 14 * deviation[2:]
    torque = climb.stabiliser_torque(laws.mass_at(C, deviation), deviation, 49, 14)
    assert torque == pytest.approx(mass @ wanted)


def test_the_sampled_gains_tend_to_the_papers():
    assert climb.sampled_gains(7, 1e-7) == pytest.approx((49, 14), rel=1e-5)


@pytest.mark.parametrize(("deficit", "alpha"), [(5, 0.2), (0.1, 0.2), (-0.1, 0.3)])
def test_the_energy_law_is_the_papers_and_never_overshoots_in_a_step(deficit, alpha):
    mass, speed = np.array([[2.0, 1], [1, 1]]), np.array([1.0, 0])
    base, limit = np.array([0.1, 0]), np.array([0.5, 0.3])
    expected = alpha * np.tanh(deficit / 0.5) * mass @ speed
    assert climb.energy_torque((2, 1, 1), speed, deficit, 0.5, 0.02, base, limit) == pytest.approx(
        expected
    )
    work = 100 * speed @ climb.energy_torque((2, 1, 1), speed, deficit, 1e-9, 100, base, limit)
    assert 0.9 < work / deficit <= 1


@pytest.mark.parametrize(
    ("stage", "energy", "off_mode", "starts_early", "expected"),
    [
        (BOOTSTRAP, 0, 0, True, START),
        (BOOTSTRAP, 0.02, 0.02, True, SWING_UP),
        (BOOTSTRAP, 0.02, 0.02, False, BOOTSTRAP),
        (BOOTSTRAP, 1e-7, 1e-7, False, SWING_UP),
        (BOOTSTRAP, 0.5, 0.02, True, BOOTSTRAP),
        (BOOTSTRAP, 0.5, 1e-5, True, SWING_UP),
        (START, 1e-9, 0, True, SWING_UP),
        (SWING_UP, 0.5, 0.04, True, SWING_UP),
        (SWING_UP, 0.5, 0.06, True, BOOTSTRAP),
        (SWING_UP, 0.05, 0.06, True, SWING_UP),
        (HOLD, 1, 0.02, True, BOOTSTRAP),
    ],
)
def test_the_transitions_below_the_hold(stage, energy, off_mode, starts_early, expected):
    assert next_stage(stage, energy, off_mode, 0.04, starts_early) == expected


@pytest.mark.parametrize(
    ("lean", "holding", "expected"),
    [(0.05, False, True), (0.08, False, False), (0.08, True, True), (0.3, True, False)],
)
def test_the_hold_begins_within_the_motors_reach_and_ends_far_beyond_it(lean, holding, expected):
    """At 0.5 N·m, the motors can hold a lean of 0.077 rad."""
    design, x = laws.design_hold(Pendulum(), 8.0), np.array([np.pi - lean, 0, 0, 0])
    assert laws.can_hold(C, design, x, np.full(2, 0.5), holding) == expected


@pytest.mark.parametrize("mode", [1, 2])
def test_without_its_departures_the_improved_controller_has_the_papers_torque(mode):
    env = make(frame_skip=1)
    ours = controllers.NNMController(env, mode, k_p=150, without=DEPARTURES)
    theirs = controllers.PaperController(
        env, mode, tanh_width=1, epsilon=1, orbits=100, samples=200
    )
    near_the_mode = modes.load(mode).state(12.0, 1.0) + np.array([0, 0.01, 0, 0])
    actions, hanging = [], [1, 0, 1, 0, 0, 0]
    assert ours.predict(hanging)[0] == pytest.approx(theirs.predict(hanging)[0], rel=1e-6)
    for policy in (ours, theirs):
        state = None
        for x in (np.zeros(4), np.zeros(4), near_the_mode):
            action, state = policy.predict([*trig_of(*x[:2]), *x[2:]], state)
        actions.append(action)
    assert np.abs(ours.torque_parts["stabiliser"]).max() > 0.01
    assert actions[0] == pytest.approx(actions[1], abs=0.03)
