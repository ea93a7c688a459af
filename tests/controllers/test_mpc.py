from dataclasses import replace

import numpy as np
import pytest
from helpers import LAB, make, make_vec, play, rods

from nnm_gym import Pendulum, controllers


def times(n, model=None, **settings):
    env = make_vec(n, **settings)
    return play(env, controllers.make("mpc", model or env))["swing_up_time"]


@pytest.mark.parametrize(
    ("limit", "start", "target"),
    [
        (0.5, "hanging", 3.4),
        (0.5, "anywhere", 2.2),
        (0.1, "hanging", 14),
        ((0, 0.5), "hanging", 4.5),
        ((0.5, 0), "hanging", 10),
    ],
)
def test_it_meets_its_targets(limit, start, target):
    found = times(5 if target < 5 else 3, torque_limit=limit, start=start, time_limit=target + 5)
    assert np.isfinite(found).all() and np.median(found) <= target


@pytest.mark.slow
def test_it_does_not_spin_into_the_island():
    """Pumping for energy alone takes the elbow there, and needs 70 s or more."""
    assert times(1, torque_limit=0.02, time_limit=66) < 63


@pytest.mark.parametrize(
    "settings",
    [
        {"frame_skip": 1},
        {"frame_skip": 70},
        {"pendulum": rods(2, 0.3, 0.5, 0.3)},
        {"pendulum": Pendulum(friction=(0.1, 0.1))},
    ],
)
def test_other_rates_and_pendulums(settings):
    assert np.isfinite(times(2, time_limit=12, **settings)).all()


def test_masses_that_are_off_its_model():
    wrong = [Pendulum(mass=0.66183 * np.array([a, b])) for a in (0.95, 1.05) for b in (0.95, 1.05)]
    assert np.isfinite(times(4, make(), pendulum=wrong, time_limit=10)).all()


def test_its_predicted_arrival_comes_true_and_is_drawn(cli, tmp_path):
    env = make(time_limit=7)
    policy, (observation, _), state = controllers.make("mpc", env), env.reset(seed=0), None
    arrivals = []
    for step in range(350):
        action, state = policy.predict(observation, state)
        assert np.isfinite(policy.time_to_go) == (policy.stage == "Track")
        arrivals += [step * 0.02 + policy.time_to_go] * (policy.stage == "Track")
        observation, _, _, _, info = env.step(action)
    assert arrivals[-1] == pytest.approx(info["swing_up_time"], abs=0.25)
    assert arrivals[0] >= arrivals[-1]
    cli("run mpc --time-limit 7 --plot run.svg")
    assert "a plan was found, first at" in (tmp_path / "run.svg").read_text()


ROUGH = replace(LAB, friction=(0.2, 0.15))


@pytest.mark.parametrize("limit", [(0, 3), (3, 0)])
@pytest.mark.parametrize("model", [ROUGH, ROUGH.frictionless()], ids=["known", "learned"])
def test_it_plans_with_the_friction_of_a_joint_without_a_motor(limit, model):
    believed = make(pendulum=model, torque_limit=limit)
    assert (times(3, believed, pendulum=ROUGH, torque_limit=limit, time_limit=7) < 3).all()


def costs(limit, frame_skip=20, **options):
    """The peak speed, ∫τ² dt and the largest change of torque, of a successful episode."""
    settings = {"pendulum": LAB.frictionless(), "frame_skip": frame_skip, "time_limit": 6}
    env = make_vec(1, torque_limit=limit, **settings)
    policy, (observations, _), state = (
        controllers.make("mpc", env, **options),
        env.reset(seed=0),
        None,
    )
    speeds, torques = [], [np.zeros(2)]
    for _ in range(env.tasks[0].max_steps):
        actions, state = policy.predict(observations, state)
        observations, _, _, _, info = env.step(actions)
        speeds.append(observations[0, 4:])
        torques.append(actions[0] * limit)
    assert info["is_success"].all()
    effort = np.square(torques).sum() * env.tasks[0].dt
    return np.abs(speeds).max(), effort, np.abs(np.diff(torques, axis=0)).max()


@pytest.mark.parametrize("limit", [(0, 6), (1, 0), (0.5, 0.5)])
def test_it_keeps_to_a_top_speed(limit):
    assert costs(limit, top_speed=20)[0] < 21 < costs(limit)[0]


def test_prices_buy_less_effort_and_a_smooth_torque():
    _, effort, jump = costs((6, 0), 4)
    assert costs((6, 0), 4, effort_price=1)[1] < effort / 3
    assert costs((6, 0), 4, effort_price=1, torque_change_price=0.01)[2] < jump / 15
    assert costs((6, 0), speed_price=0.1)[0] < 0.7 * costs((6, 0))[0]


@pytest.mark.parametrize(
    "option", ["top_speed", "effort_price", "torque_change_price", "speed_price"]
)
@pytest.mark.parametrize("value", [-1, np.nan, "fast"])
def test_a_bad_option_is_named(option, value):
    with pytest.raises(ValueError, match=option):
        controllers.make("mpc", make(), **{option: value})
