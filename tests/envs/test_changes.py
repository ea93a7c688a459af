"""A change to a running env takes effect everywhere, or is refused by name."""

import copy
import pickle
from dataclasses import replace

import gymnasium as gym
import mujoco
import numpy as np
import pytest
from gymnasium.envs.registration import EnvSpec
from helpers import make, make_vec, python

from nnm_gym import ENV_ID, Pendulum, controllers

RAISED = {"state": [1.0, 0.5, 0.0, 0.0]}
OTHER = Pendulum(mass=(0.9, 0.4), friction=(0.05, 0), armature=(0.002, 0.004), gravity=8)
backends = pytest.mark.parametrize("backend", ["mujoco", "numba"])


def outcome(env, options=RAISED, steps=15):
    """The observation, the reward, the truncation and the energy, after pushing."""
    env.reset(seed=0, options=options)
    for _ in range(steps):
        observation, reward, _, truncated, info = env.step(np.ones(env.action_space.shape))
    return np.column_stack([np.atleast_2d(observation), reward, truncated, info["energy"]])


def assert_is(env, **settings):
    fresh = make(**settings)
    expected = outcome(fresh)
    for each in (pickle.loads(pickle.dumps(env)), env):
        assert each.unwrapped.task == fresh.unwrapped.task
        np.testing.assert_allclose(outcome(each), expected, rtol=0, atol=1e-12)


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("torque_limit", 0.1),
        ("torque_limit", (0, 2)),
        ("pendulum", OTHER),
        ("pendulum", {"mass": (2, 2)}),
        ("time_limit", 0.3),
        ("start", "anywhere"),
        ("reward", "sparse"),
    ],
)
def test_an_attribute(name, value):
    env = make()
    outcome(env)
    env.set_wrapper_attr(name, value)
    assert_is(env, **{name: value})


@pytest.mark.parametrize(
    ("field", "index", "value", "settings"),
    [
        ("body_mass", 2, 1.0, {"pendulum": Pendulum(mass=(0.66183, 1))}),
        ("body_inertia", 1, 0.03, {"pendulum": Pendulum(inertia=(0.03, 0.0153))}),
        ("body_ipos", (2, 2), -0.3, {"pendulum": Pendulum(com=(0.25, 0.3))}),
        ("body_pos", (2, 2), -0.4, {"pendulum": Pendulum(length=(0.4, 0.5))}),
        ("dof_armature", ..., 0.01, {"pendulum": Pendulum(armature=(0.01, 0.01))}),
        ("dof_damping", 0, 0.1, {"pendulum": Pendulum(damping=(0.1, 0))}),
        ("dof_frictionloss", 1, 0.1, {"pendulum": Pendulum(friction=(0, 0.1))}),
        ("gravity", 2, -3.7, {"pendulum": Pendulum(gravity=3.7)}),
        ("actuator_gear", (..., 0), 0.5, {"torque_limit": 0.25}),
    ],
)
def test_an_edit_of_the_model(field, index, value, settings):
    env = make()
    outcome(env)
    model = env.unwrapped.model
    getattr(model.opt if field == "gravity" else model, field)[index] = value
    assert_is(env, **settings)


def test_an_edit_counts_from_the_very_next_step():
    env = make()
    outcome(env)
    state, heavy = env.unwrapped.state, make(pendulum=Pendulum(mass=(2, 2)))
    env.unwrapped.model.body_mass[1:] = 2
    heavy.reset(options={"state": state})
    assert env.step([1, 0])[4]["energy"] == heavy.step([1, 0])[4]["energy"]


def test_a_gear_counts_in_the_torques_until_the_limit_is_set():
    env = make().unwrapped
    env.reset(seed=0)
    for _ in range(2):
        env.model.actuator_gear[:, 0] = 0.5
        env.step([1, -1])
        assert (env.torque_limit, env.torques) == ((0.25, 0.25), (0.25, -0.25))
    env.torque_limit = 2
    env.step([1, -1])
    assert env.torques == (2, -2)


@pytest.mark.parametrize("timestep", [0.002, 0.0005])
def test_the_clock_follows_an_edited_time_step(timestep):
    env = make(time_limit=4).unwrapped
    env.reset(options={"state": [np.pi, 0, 0, 0]})
    successes, truncated = [], False
    while not truncated:
        if env.elapsed_steps == 50:
            env.model.opt.timestep = timestep
        env.state = [np.pi, 0, 0, 0]
        *_, truncated, info = env.step([0, 0])
        successes += [env.data.time] * info["is_success"]
    assert (successes[0], successes[-1]) == pytest.approx((3, 4))
    assert env.dt == controllers.make("zero", env).dt == pytest.approx(20 * timestep)
    assert info["swing_up_time"] == 0 and env.metadata["render_fps"] == pytest.approx(1 / env.dt)


def test_another_integrator_is_used():
    env = make()
    env.unwrapped.model.opt.integrator = mujoco.mjtIntegrator.mjINT_EULER
    assert 1e-5 < np.abs(outcome(env) - outcome(make())).max() < 0.1


@pytest.mark.parametrize(
    ("edit", "cause"),
    [
        (lambda model: model.jnt_stiffness.fill(1), "model.jnt_stiffness"),
        (lambda model: model.jnt_axis.fill(3**-0.5), "model.jnt_axis"),
        (lambda model: model.body_quat[2].fill(0.5), "model.body_quat"),
        (lambda model: model.jnt_limited.fill(1), "model.jnt_limited"),
        (lambda model: model.body_ipos[1].fill(-0.1), "model.body_ipos"),
        (lambda model: model.actuator_gainprm.fill(2), "model.actuator_gainprm"),
        (lambda model: model.opt.gravity.fill(-9), "model.opt.gravity"),
        (lambda model: setattr(model.opt, "timestep", 0.00013), "model.opt.timestep"),
        (lambda model: model.opt.__setattr__("disableactuator", 1), "disableactuator"),
        (lambda model: model.body_mass[1:].fill(-1), "mass must be positive"),
    ],
)
def test_an_edit_that_cannot_be_honoured_is_refused(edit, cause):
    env = make()
    env.reset(seed=0)
    before = env.unwrapped.state
    edit(env.unwrapped.model)
    for call in (lambda: env.step([0, 0]), env.reset, lambda: controllers.make("zero", env)):
        with pytest.raises(ValueError, match=cause):
            call()
    assert (env.unwrapped.state == before).all()


@pytest.mark.parametrize(
    ("name", "value", "cause"),
    [
        ("torque_limit", -1, "must not be negative"),
        ("pendulum", {"mass": (0, 1)}, "mass must be positive"),
        ("frame_skip", 5, "frame_skip cannot be set"),
        ("gravity", 3, "gravity cannot be set.*pendulum"),
        ("max_episode_steps", 9, "time_limit"),
    ],
)
def test_a_bad_value_is_refused_and_changes_nothing(name, value, cause):
    env, batch = make(), make_vec(3)
    with pytest.raises(ValueError, match=cause):
        env.unwrapped.set_wrapper_attr(name, value)
    assert_is(env)
    good = {"torque_limit": 0.1, "pendulum": OTHER}.get(name, value)
    with pytest.raises(ValueError, match=cause):
        batch.set_attr(name, [good, good, value])
    assert (outcome(batch) == outcome(make_vec(3))).all()


def test_a_time_limit_that_was_given_stays():
    env = make(time_limit=7)
    env.set_wrapper_attr("torque_limit", 0.1)
    assert_is(env, torque_limit=0.1, time_limit=7)
    env.set_wrapper_attr("time_limit", None)
    assert_is(env, torque_limit=0.1)


def test_the_spec_is_that_of_the_env_as_it_was_made():
    env = make(torque_limit=0.4)
    twin = copy.deepcopy(env)
    env.set_wrapper_attr("torque_limit", 0.1)
    assert (env.unwrapped.task.max_steps, twin.unwrapped.task.max_steps) == (5000, 1250)
    assert (env.spec.max_episode_steps, env.spec.kwargs) == (1250, {"torque_limit": 0.4})
    assert gym.make(EnvSpec.from_json(env.spec.to_json())).unwrapped.task == twin.unwrapped.task
    assert make(max_episode_steps=10).spec.max_episode_steps == 10
    assert make_vec(3, torque_limit=[1, 0.1, 1]).spec.max_episode_steps == 5000


@backends
@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("torque_limit", [0.1, (0.2, 0), 3]),
        ("pendulum", [OTHER, None, {"damping": (0.1, 0)}]),
        ("time_limit", [0.3, None, 9]),
        ("start", ["upright", "anywhere", "hanging"]),
    ],
)
def test_each_sub_env_has_its_own_from_the_start_or_later(backend, name, values):
    expected = np.vstack([outcome(make(**{name: each})) for each in values])
    later = make_vec(3, backend)
    outcome(later)
    later.set_attr(name, values)
    for env in (make_vec(3, backend, **{name: values}), later, copy.deepcopy(later)):
        assert env.tasks == tuple(make(**{name: each}).unwrapped.task for each in values)
        np.testing.assert_allclose(outcome(env), expected, rtol=0, atol=1e-7 * (backend == "numba"))
    sync = gym.make_vec(ENV_ID, 3, "sync")
    sync.set_attr(name, values)
    assert later.get_attr(name) == sync.get_attr(name)
    assert (later.reset(seed=4)[0] == sync.reset(seed=4)[0]).all()
    later.set_attr(name, values[0])
    assert len(set(later.tasks)) == 1


def test_two_numbers_for_two_sub_envs():
    env = make_vec(2, torque_limit=[0.1, 0.2])
    assert env.torque_limit == ((0.1, 0.2), (0.1, 0.2))
    env.set_attr("torque_limit", [0.1, 0.2])
    assert env.torque_limit == ((0.1, 0.1), (0.2, 0.2))


def test_the_back_ends_agree_under_dry_friction():
    random = np.random.default_rng(0)
    bodies = [replace(OTHER, friction=each) for each in random.uniform(0, 0.3, (40, 2))]
    starts = random.uniform(-1, 1, (40, 4)) * (1.2, 1.2, 1, 1)
    starts[0, 3], starts[1] = 200, (0.002, 0, 0, 0)  # past the polynomials, and creeping
    ends = []
    for backend in ("mujoco", "numba"):
        env = make_vec(40, backend, pendulum=bodies)
        first = env.reset(options={"state": starts})[1]["energy"]
        ends.append([env.step(np.zeros((40, 2)))[4]["energy"] for _ in range(150)][-1])
    np.testing.assert_allclose(*ends, rtol=1e-3, atol=1e-9)
    assert (ends[1] < first).all()


def test_positions_fit_the_angles():
    env = make().unwrapped

    def check():
        fresh = mujoco.MjData(env.model)
        fresh.qpos, fresh.qvel = env.state[:2], env.state[2:]
        mujoco.mj_forward(env.model, fresh)
        for name in ("xpos", "xipos", "xmat", "cvel"):
            assert (getattr(env.data, name) == getattr(fresh, name)).all()

    env.reset(options=RAISED), check()
    env.step([1, 1]), check()
    env.set_state(np.array([1.0, 2.0]), np.array([3.0, 4.0])), check()
    assert env.state.tolist() == [1, 2, 3, 4]
    with pytest.raises(ValueError, match=r"qpos must have shape \(2,\)"):
        env.set_state(np.zeros(3), np.zeros(1))


def test_the_vector_envs_generator_follows_the_seed():
    envs = [make_vec(2) for _ in range(3)]
    for env, seed in zip(envs, (3, 3, 4), strict=True):
        env.reset(seed=seed)
    first, second, third = (env.np_random.random() for env in envs)
    assert first == second != third


def test_both_back_ends_step_after_a_fork():
    script = f"""
import os, signal, gymnasium as gym, numpy as np
envs = [gym.make_vec("nnm_gym:{ENV_ID}", n, backend=backend, num_threads=2)
        for n, backend in ((8, "mujoco"), (900, "numba"))]
step = lambda: [env.step(np.ones((env.num_envs, 2)))[0].sum() for env in envs]
[env.reset(seed=0) for env in envs], step()
signal.alarm(60) if (child := not os.fork()) else os.wait()
print(step(), flush=True)
"""
    in_child, in_parent = python("-c", script).splitlines()
    assert in_child == in_parent
