"""The controller that learns its pendulum, and the suite of unknown pendulums."""

import numpy as np
import pytest
from helpers import LAB, make, make_vec, play, rods

from nnm_gym import Pendulum, benchmark, controllers, wrappers

SEED = 1_000_000


def test_it_swings_up_unknown_pendulums_and_finds_their_links():
    env = make_vec(3, torque_limit=0.65, rig="encoder", time_limit=20)
    env = wrappers.VectorUnknownPendulum(env, friction=True)
    policy = controllers.make("adaptive", env)
    assert play(env, policy, SEED)["is_success"].all()
    truths = [each.coefficients[:5] for each in env.unwrapped.get_attr("pendulum")]
    assert policy.terms[:, :5] == pytest.approx(np.array(truths), rel=0.08)


def test_its_actions_do_not_depend_on_the_pendulum_that_its_env_holds():
    env = make(rig="encoder")
    policies = [controllers.make("adaptive", x) for x in (env, make(rig="encoder", pendulum=LAB))]
    observation, states, stages = env.reset(seed=SEED)[0], [None, None], set()
    for _ in range(250):
        pairs = zip(policies, states, strict=True)
        actions, states = zip(*(x.predict(observation, state) for x, state in pairs), strict=True)
        assert actions[0].tolist() == actions[1].tolist()
        observation = env.step(actions[0])[0]
        stages.add(policies[0].stage)
    assert len(stages) >= 3


def test_it_remembers_nothing_of_an_earlier_episode():
    env = make(rig="encoder", time_limit=3)
    policy = controllers.make("adaptive", env)
    energies = []
    for pendulum in (Pendulum(), rods(1, 0.5, 0.6, 0.4), Pendulum()):
        env.unwrapped.pendulum = pendulum
        energies.append(play(env, policy, SEED)["energy"])
    assert energies[0] == energies[2]


def test_it_recovers_when_the_pendulum_changes():
    env = make(rig="encoder", time_limit=25)
    policy, (observation, info), state = (
        controllers.make("adaptive", env),
        env.reset(seed=SEED),
        None,
    )
    for step in range(1250):
        if step == 100:
            assert policy.stage != "Explore"
            env.unwrapped.pendulum = rods(1, 0.4, 0.6, 0.35)
        action, state = policy.predict(observation, state)
        observation, *_, info = env.step(action)
    assert info["is_success"]


def test_it_says_so_if_it_cannot_move_the_pendulum():
    env = make(rig="encoder", torque_limit=0.1, time_limit=7, pendulum={"friction": (1, 1)})
    policy = controllers.make("adaptive", env)
    with pytest.warns(match="cannot move the pendulum"):
        play(env, policy, SEED)  # the env would refuse a NaN
    assert policy.stage == "Stuck"


def test_it_swings_up_through_the_loop():
    loop, bench = controllers.loop("adaptive"), controllers.Bench(rods(1, 0.5, 0.6, 0.4), seed=SEED)
    assert bench.run(loop, 12)["is_success"] and loop.stopped is None


def test_each_episode_of_the_suite_has_the_wrappers_pendulum_and_only_the_bound_is_told_it():
    def spy(env):
        assert env.unwrapped.pendulum == Pendulum()
        return lambda observation: np.zeros(2)

    options = {"torque_limits": [0.65], "seeds": 2, "time_limit": 8, "workers": 1}
    agents = {"spy": benchmark.Factory(spy)}
    results = benchmark.run("unknown", controllers=["mpc+told"], agents=agents, **options)
    assert not results.errors
    assert [x.successes for x in results.cells if x.controller == "mpc+told"] == [2, 2]
    records = [x for x in results.episodes() if x["seed"] == 1 and x["controller"] == "spy"]
    recorded = {Pendulum(**x["pendulum"]) for x in records}
    drawn = set()
    for friction in (False, True):
        env = wrappers.UnknownPendulum(make(torque_limit=0.65), friction)
        env.reset(seed=1)
        drawn.add(env.unwrapped.pendulum)
    assert recorded == drawn and len(drawn) == 2
