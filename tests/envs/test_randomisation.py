import gymnasium as gym
import numpy as np
import pytest
from helpers import make, make_vec, with_autoreset_modes

from nnm_gym import ENV_ID, Pendulum
from nnm_gym.wrappers import RandomPendulum, VectorRandomPendulum

RANGES = {"mass": (0.5, 0.8), "friction": ((0, 0.1), (0.01, 0.2)), "gravity": (9, 10)}


def test_it_draws_within_the_ranges_by_the_seed_and_leaves_the_rest():
    env = RandomPendulum(make(pendulum=Pendulum(damping=(0.1, 0))), **RANGES)
    drawn = []
    for seed in [0, *[None] * 99, 0]:
        observation, _ = env.reset(seed=seed)
        drawn.append(env.unwrapped.pendulum)
    assert drawn[0] == drawn[-1] and len(set(drawn)) == 100
    assert (observation == make().reset(seed=0)[0]).all()
    numbers = np.array([[*each.mass, *each.friction, each.gravity] for each in drawn])
    shares = (numbers - (0.5, 0.5, 0, 0.1, 9)) / (0.3, 0.3, 0.01, 0.1, 1)
    assert 0 <= shares.min() <= shares.min(axis=0).max() < 0.1
    assert 1 >= shares.max() >= shares.max(axis=0).min() > 0.9
    assert {each.damping for each in drawn} == {(0.1, 0)}


@with_autoreset_modes
@pytest.mark.parametrize("mode", ["NextStep", "SameStep", "Disabled"])
@pytest.mark.parametrize("kind", ["numba", "mujoco", "sync"])
def test_each_sub_env_draws_as_a_single_env_would(kind, mode):
    settings, limits = {"start": "anywhere"}, [0.06, 0.1, 0.14]
    sync = {"vectorization_mode": "sync", "vector_kwargs": {"autoreset_mode": mode}, **settings}
    theirs = gym.make_vec(ENV_ID, 3, wrappers=[lambda env: RandomPendulum(env, **RANGES)], **sync)
    native = kind != "sync" and make_vec(3, kind, autoreset_mode=mode, **settings)
    ours = VectorRandomPendulum(native or gym.make_vec(ENV_ID, 3, **sync), **RANGES)

    def both(call):
        mine, expected = call(ours), call(theirs)
        assert ours.unwrapped.get_attr("pendulum") == theirs.get_attr("pendulum")
        np.testing.assert_allclose(mine[0], expected[0], atol=1e-6)
        np.testing.assert_allclose(mine[-1]["energy"], expected[-1]["energy"], atol=1e-6)
        return mine

    for env in (ours.unwrapped, theirs):
        env.set_attr("time_limit", limits)
    both(lambda env: env.reset(seed=5))
    for _ in range(16):
        ended = both(lambda env: env.step(np.ones((3, 2))))[3]
        if mode == "Disabled" and ended.any():
            both(lambda env, mask=ended: env.reset(options={"reset_mask": mask.copy()}))


@pytest.mark.parametrize(
    ("ranges", "cause"),
    [
        ({}, "name a range"),
        ({"weight": (1, 2)}, "unknown pendulum field 'weight'"),
        ({"mass": 1}, r"mass must be \(low, high\)"),
        ({"mass": (2, 1)}, "above the high one"),
        ({"mass": (0, 1)}, "mass must be positive"),
    ],
)
def test_bad_ranges_are_named(ranges, cause):
    with pytest.raises(ValueError, match=cause):
        RandomPendulum(make(), **ranges)
