import numpy as np
import pytest
from helpers import make, make_vec, play, rods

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
        ((0, 0.5), "hanging", 5.5),
        ((0.5, 0), "hanging", 14),
    ],
)
def test_it_meets_its_targets(limit, start, target):
    found = times(5, torque_limit=limit, start=start, time_limit=target + 5)
    assert np.isfinite(found).all() and np.median(found) <= target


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


def test_it_warns_of_dry_friction_on_a_joint_without_a_motor():
    with pytest.warns(match="joint that has no motor"):
        controllers.make("mpc", make(torque_limit=(0, 6), pendulum={"friction": (0.1, 0)}))
