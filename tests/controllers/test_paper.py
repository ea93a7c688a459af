"""The paper's controller against the paper: its equations, its transitions and its table."""

from itertools import groupby

import numpy as np
import pytest
from helpers import make, make_vec, pairs, play, rods, states
from hypothesis import given
from scipy.linalg import sqrtm
from scipy.optimize import linprog

from nnm_gym import Pendulum, benchmark, controllers, modes
from nnm_gym.benchmark.paper import LIMITS, TIMES
from nnm_gym.controllers import nnm_paper as paper
from nnm_gym.controllers.nnm_paper import BOOTSTRAP, HOLD, START, SWING_UP
from nnm_gym.physics.dynamics import gravity_torque, mass_matrix, trig_of, wrap

C = Pendulum().coefficients
E_MAX = Pendulum().max_energy
LIMIT = np.array([0.5, 0.3])
vectors = pairs(-1, 1).map(lambda pair: np.round(pair, 3))


def observed(x):
    return np.array([*trig_of(x[0], x[1]), x[2], x[3]])


def test_the_phase_is_the_angle_in_the_shoulders_plane():
    assert paper.phase([1, 5], [0, 5]) == 0
    assert paper.phase([-1, 5], [1, 5]) == pytest.approx(0.75 * np.pi)


@pytest.mark.parametrize("mode", [1, 2])
def test_the_mesh_gives_the_state_of_that_energy_and_phase(mode):
    mesh, manifold = paper.parametrization(mode, Pendulum(), 200, 600, False), modes.load(mode)
    for energy in (0.01, 3, 11, 12.9):
        errors = []
        for x in manifold.orbit(energy, np.linspace(0, 1, 97)):
            q_d, dq_d = paper.desired_state(mesh, energy, x[:2] * (1, 0), x[2:] * (1, 0))
            errors.append([np.abs(wrap(q_d - x[:2])).max(), np.abs(dq_d - x[2:]).max()])
        assert (np.median(errors, axis=0) < (3e-4, 3e-3)).all()
        assert (np.max(errors, axis=0) < (0.05, 0.5)).all()
    for energy in (0, 2 * E_MAX):
        assert np.isfinite(paper.desired_state(mesh, energy, x[:2], x[2:])).all()


@given(states(5), vectors, vectors)
def test_the_stabiliser_is_critically_damped(x, dq_error, q_error):
    M, q, dq = mass_matrix(C, x[1]), x[:2], x[2:]
    torque = paper.stabiliser_torque(M, q + 2 * np.pi, dq, q - q_error, dq - dq_error, 49.0)
    assert np.linalg.solve(M, torque) == pytest.approx(-49 * q_error - 14 * dq_error, abs=1e-9)


@given(vectors, vectors)
def test_the_optimal_scale_solves_the_linear_program(tau_M, tau_bar):
    rows = np.append(tau_bar, -tau_bar)[:, None]
    solved = linprog([-1], rows, np.append(LIMIT - tau_M, LIMIT + tau_M))
    has_room = (np.abs(tau_M) < LIMIT).all() and tau_bar.any()
    expected = solved.x[0] if has_room else 0
    assert paper.optimal_scale(tau_M, tau_bar, LIMIT) == pytest.approx(expected)


@pytest.mark.parametrize("deficit", [5, 0.1, -0.1, -5])
def test_the_energy_law_acts_along_the_momentum_with_the_torque_that_is_left(deficit):
    M, dq, tau_M = np.array([[2.0, 1], [1, 1]]), np.array([1.0, 0]), np.array([0.1, 0])
    alpha = 0.2 if deficit > 0 else 0.3  # the shoulder has 0.4 N·m left one way, and 0.6 the other
    expected = alpha * np.tanh(deficit / 0.5) * np.array([2, 1])
    assert paper.energy_torque(M, dq, 7, 7 + deficit, tau_M, LIMIT, 0.5) == pytest.approx(expected)


def test_bootstrap_is_a_damper_and_start_accelerates_along_the_eigenvector():
    M, v = mass_matrix(C, 0.0), np.array([0.6, -0.8])
    assert paper.bootstrap_torque(v, np.diag([2, 3])) == pytest.approx([-1.2, 2.4])
    assert np.linalg.solve(M, paper.start_torque(M, v)) == pytest.approx(0.01 * v)


@given(states(1))
def test_hold_is_a_pd_law_with_gravity_compensation(offset):
    q, dq = offset[:2] / 10 + (-np.pi, 0), offset[2:]
    M, K = mass_matrix(C, q[1]), np.array([[3.0, 1], [1, 2]])
    g = np.array(gravity_torque(C, trig_of(*q)))
    D = sqrtm(K) @ sqrtm(M) + sqrtm(M) @ sqrtm(K)
    expected = -K @ offset[:2] / 10 - D @ dq + g
    assert paper.hold_torque(M, g, q, dq, K) == pytest.approx(expected, abs=1e-9)


@pytest.mark.parametrize(
    ("stage", "moves"),
    [
        (BOOTSTRAP, {"at_rest": START}),
        (START, {}),
        (SWING_UP, {"off_mode": BOOTSTRAP, "at_high_turning_point": HOLD}),
        (HOLD, {"has_fallen": BOOTSTRAP}),
    ],
)
def test_each_transition_has_its_own_cause_alone(stage, moves):
    events = ("at_rest", "off_mode", "at_high_turning_point", "has_fallen")
    otherwise = SWING_UP if stage == START else stage
    for event in (*events, None):
        flags = {name: name == event for name in events}
        assert paper.next_stage(stage, **flags) == moves.get(event, otherwise)


def test_an_episode_goes_through_the_four_states_and_saturates_a_motor_on_the_way():
    env = make(frame_skip=1, time_limit=10)
    policy, state = controllers.make("nnm-paper-mode2", env), None
    observation, info = env.reset(seed=0)
    stages, loads, turned_at = [], [], None
    while info["settle_time"] == np.inf and len(stages) < 10_000:
        action, state = policy.predict(observation, state)
        stages.append(policy.stage)
        if policy.stage == "SwingUp":
            asked = sum(policy.torque_parts.values()) / 0.5
            assert action == pytest.approx(asked.clip(-1, 1), abs=1e-6)
            loads += [np.abs(action).max()] if info["energy"] < 12.9 else []
        elif policy.stage == "Hold" and turned_at is None:
            turned_at = observation[4], info["energy"]
        observation, _, _, _, info = env.step(action)
    assert [name for name, _ in groupby(stages)] == list(policy.STAGES)
    assert stages.count("Start") == 1
    assert min(loads) == pytest.approx(1)
    assert abs(turned_at[0]) < 0.01
    assert modes.load(2).critical_energy(0.5) < turned_at[1] < E_MAX
    assert info["settle_time"] == pytest.approx(TIMES[2][0], rel=0.2)


def test_a_state_far_from_the_mode_sends_it_back_to_bootstrap():
    policy, state = controllers.make("nnm-paper-mode2", make(frame_skip=1)), None
    for x in ([0, 0, 0, 0], [0, 0, 0, 0], [1, 2, 1, 1]):
        action, state = policy.predict(observed(x), state)
    assert (policy.stage, action.tolist()) == ("Bootstrap", [-1, -1])


@pytest.mark.parametrize(
    ("mode", "cell"),
    [(2, 2), *(pytest.param(1, k, marks=pytest.mark.slow) for k in range(4))],
)
def test_it_is_within_a_fifth_of_the_papers_time(mode, cell):
    options = {"controllers": [f"nnm-paper-mode{mode}"], "torque_limits": [LIMITS[cell]]}
    (found,) = benchmark.run("paper", workers=1, **options).cells
    assert found.settle_time.value == pytest.approx(TIMES[mode][cell], rel=0.2)


def test_a_batch_swings_up_at_other_limits_and_from_any_start():
    env = make_vec(
        4,
        frame_skip=5,
        time_limit=22,
        torque_limit=[(2, 2), (0.4, 0.4), (0.7, 0.25), (1, 1)],
        start=["hanging", "hanging", "hanging", "anywhere"],
    )
    assert play(env, controllers.make("nnm-paper-mode2", env))["is_success"].all()


def test_a_long_control_step_is_named():
    with pytest.warns(UserWarning, match="a control step of 20 ms is too long"):
        controllers.make("nnm-paper-mode1", make())


@pytest.mark.slow
def test_a_pendulum_without_a_phase_is_sent_to_the_improved_controller():
    env = make(frame_skip=1, pendulum=rods(1, 1, 0.7, 0.3))
    with pytest.raises(ValueError, match=r"is a phase only up to.*nnm-mode1 and nnm-mode2"):
        controllers.make("nnm-paper-mode2", env)


@pytest.mark.parametrize(
    ("options", "cause"),
    [({"k_p": -1}, "k_p must be pos"), ({"epsilon": 2}, "at most 1"), ({"orbits": 3}, "8 or more")],
)
def test_a_bad_option_is_named(options, cause):
    with pytest.raises(ValueError, match=cause):
        controllers.make("nnm-paper-mode1", make(frame_skip=1), **options)
