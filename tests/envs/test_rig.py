"""Each effect of a rig, against what it is defined to be, and the same on every env."""

import copy
import pickle
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from helpers import make, make_vec, with_autoreset_modes

from nnm_gym import ENV_ID, Rig

ALL = Rig(0.001, 0.002, 0.03, "differenced", 0.027, 0.05)
ACTIONS = np.random.default_rng(0).uniform(-1.3, 1.3, (30, 2))


def run(env, actions=ACTIONS, **start):
    """The measured states, the true ones, and the rewards."""
    observations, states, rewards = [env.reset(seed=0, **start)[0]], [env.unwrapped.state], []
    for action in actions:
        observation, reward, *_ = env.step(action)
        observations.append(observation), states.append(env.unwrapped.state), rewards.append(reward)
    seen = np.array(observations)
    angles = np.unwrap(np.arctan2(seen[:, 1:4:2], seen[:, 0:4:2]), axis=0)
    return np.hstack([angles, seen[:, 4:]]), np.array(states), rewards


def test_an_exact_rig_changes_nothing_and_sensors_change_only_the_observations():
    plain, sensors = run(make()), run(make(rig=Rig(0.01, 0.01, 0.1, "differenced")))
    assert all(map(np.array_equal, plain, run(make(rig="exact"))))
    assert np.array_equal(plain[1], sensors[1]) and plain[2] == sensors[2]
    assert np.abs(plain[0] - sensors[0]).min() > 0


def test_angles_are_rounded_and_speeds_differenced_also_over_whole_turns():
    env = make(rig={"angle_step": 0.013, "speeds": "differenced"})
    measured, states, _ = run(env, options={"state": [0, 0, 18, 0]})
    readings = np.round(states[:, :2] / 0.013) * 0.013
    assert np.ptp(states[:, 0]) > 7 and measured[:, :2] == pytest.approx(readings)
    assert measured[:, 2:] == pytest.approx(np.diff(readings, axis=0, prepend=readings[:1]) / 0.02)


@pytest.mark.parametrize("milliseconds", [4, 20, 47])
def test_a_delay_shifts_the_torque_by_whole_physics_steps(milliseconds):
    shifted = np.vstack([np.zeros((milliseconds, 2)), ACTIONS.repeat(20, axis=0)])[:600]
    delayed = make(rig={"delay": milliseconds / 1000 + 0.0002})
    for _ in range(2):  # a reset empties the queue
        assert np.array_equal(run(delayed)[1], run(make(frame_skip=1), shifted)[1][::20])


def test_noise_has_its_spread_and_a_passive_joint_gets_none():
    rig = Rig(angle_noise=0.01, speed_noise=0.2, torque_noise=0.05)
    env = make_vec(4000, torque_limit=(0.5, 0), rig=rig)
    env.reset(seed=0)
    errors = []
    for _ in range(2):
        seen = env.step(np.full((4000, 2), 3.0))[0]
        errors += [
            *(seen[:, [1, 3, 4, 5]] - np.hstack([np.sin(env.state[:, :2]), env.state[:, 2:]])).T
        ]
        errors.append(env.torques[:, 0] - 0.5)
    assert np.std(errors, axis=1) == pytest.approx([0.01, 0.01, 0.2, 0.2, 0.05] * 2, rel=0.04)
    assert np.abs(np.corrcoef(errors) - np.eye(10)).max() < 0.06
    assert abs(errors[-1].mean()) < 0.003 and not env.torques[:, 1].any()


@with_autoreset_modes
@pytest.mark.parametrize("backend", ["mujoco", "numba"])
@pytest.mark.parametrize("mode", ["NextStep", "SameStep"])
def test_the_vector_env_is_the_single_env_through_resets(backend, mode):
    settings = {"rig": ALL, "time_limit": 0.14, "torque_limit": (0.5, 0.2)}
    ours = make_vec(3, backend, autoreset_mode=mode, **settings)
    theirs = gym.vector.SyncVectorEnv([lambda: make(**settings)] * 3, autoreset_mode=mode)
    assert ours.reset(seed=4)[0] == pytest.approx(theirs.reset(seed=4)[0])
    for action in ACTIONS:
        got, wanted = (env.step(np.tile(action, (3, 1))) for env in (ours, theirs))
        assert got[0] == pytest.approx(wanted[0]) and got[1] == pytest.approx(wanted[1])
        if "final_obs" in wanted[4]:
            assert np.stack(got[4]["final_obs"]) == pytest.approx(np.stack(wanted[4]["final_obs"]))


def test_a_copy_goes_on_alike_and_the_next_episode_has_other_noise():
    env = make(rig=ALL, reset_noise_scale=0)
    first = env.reset(seed=0)[0]
    env.step([1, 1])
    twins = [copy.deepcopy(env), pickle.loads(pickle.dumps(env)), env]
    assert len({each.step([0, 1])[0].tobytes() for each in twins}) == 1
    assert not np.array_equal(env.reset()[0], first)
    assert np.array_equal(gym.make(env.spec).reset(seed=0)[0], first)


def test_a_rig_from_a_name_or_a_file():
    encoder = Rig(
        angle_step=2 * np.pi / 2**14, speeds="differenced", delay=0.004, torque_noise=0.003
    )
    assert make(rig="encoder").unwrapped.rig == encoder
    Path("rig.yml").write_text("Speeds: Differenced  # of the angles\ndelay: 1e-2\n", "utf-16")
    assert (
        make_vec(2, rig="rig.yml").get_attr("rig") == (Rig(speeds="differenced", delay=0.01),) * 2
    )
    with pytest.raises(ValueError, match="rig cannot be set on a running env"):
        make().set_wrapper_attr("rig", "encoder")


@pytest.mark.parametrize(
    ("rig", "cause"),
    [
        ({"delay": -1}, "delay must be zero or more"),
        ({"delay": 4}, "delay must be under 1 s"),
        ({"angle_step": float("nan")}, "angle_step must be finite"),
        ({"torque_noise": [1, 2]}, "torque_noise must be one number"),
        ({"speeds": "filtered"}, "unknown speeds 'filtered'"),
        ({"angle_nose": 1}, "is it angle_noise"),
        ("encoders", "is neither a file nor one of exact, encoder"),
        (14, "rig must be a nnm_gym.Rig"),
    ],
)
def test_a_bad_rig_is_refused_by_its_field(rig, cause):
    for maker in (gym.make, gym.make_vec):
        with pytest.raises(ValueError, match=cause):
            maker(ENV_ID, rig=rig)
