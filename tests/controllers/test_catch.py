from dataclasses import replace

import numpy as np
import pytest
from helpers import LAB, make_vec, play

from nnm_gym import controllers
from nnm_gym.controllers.layers.catch import design_catch, fall_of
from nnm_gym.envs.task import make_task
from nnm_gym.training.aids import Starts


@pytest.mark.parametrize("limit", [0.5, 0.1, (0, 0.5)])
def test_it_takes_over_only_where_it_will_hold(limit):
    """On paths that lead to the top and on fast passes, wherever the linear test says yes."""
    task, random = make_task(limit), np.random.default_rng(0)
    policy = controllers.make("energy", make_vec(1, torque_limit=limit))
    catch = design_catch(task.pendulum, np.array(task.torque_limit), task.dt)
    response = catch.response
    rising = Starts(task, 1, 0, random).draw(3000, random)
    leans = random.uniform(-0.5, 0.5, (300, 2))
    speeds = np.linalg.solve(
        response[2:, 2:], random.uniform(-0.8, 0.8, (2, 300)) - response[2:, :2] @ leans.T
    )
    states = np.vstack([rising, np.hstack([leans + np.array([np.pi, 0]), speeds.T])])
    states = states[[fall_of(catch, x) < 0.8 for x in states]]

    env = make_vec(len(states), torque_limit=limit, time_limit=4)
    observations, state, catching = env.reset(options={"state": states})[0], None, []
    for _ in range(200):
        actions, state = policy.predict(observations, state)
        catching.append(policy.stage == "Catch")
        observations, _, _, _, info = env.step(actions)
    taken = catching[0]
    assert 100 < taken.sum() < len(states) - 50
    assert np.all(catching, axis=0)[taken].all() and info["is_success"][taken].all()


@pytest.mark.parametrize(("name", "limit"), [("min-time", 0.5), ("mpc", (0, 0.5))])
def test_a_rate_at_which_no_catch_exists_is_named(name, limit):
    with pytest.raises(ValueError, match=r"no LQR .* every 5 s; lower frame_skip"):
        controllers.make(name, make_vec(1, torque_limit=limit, frame_skip=5000))


@pytest.mark.parametrize("limit", [(0, 3), (3, 0)])
def test_it_holds_with_dry_friction_on_the_joint_without_a_motor(limit):
    rough = replace(LAB, friction=(0.2, 0.15))
    env = make_vec(4, "mujoco", pendulum=rough, torque_limit=limit, start="upright", time_limit=8)
    assert (play(env, controllers.make("energy", env))["swing_up_time"] == 0).all()
