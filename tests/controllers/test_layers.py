"""Change one part of a controller by its public hooks."""

import numpy as np
import pytest
from helpers import make, make_vec, play

from nnm_gym import controllers

OBSERVATION = np.array([0.8, 0.6, 0.96, 0.28, 1, -1])


class Slew(controllers.Layer):
    """Lets the torque change by 0.1 N·m a step."""

    name, fields = "slew", {"torque": (2,), "steps": ()}

    def after(self, signals, memory):
        memory["torque"] += np.clip(signals.torques - memory["torque"], -0.1, 0.1)
        memory["steps"] += 1
        signals.torques = memory["torque"].copy()


class Full(controllers.Controller):
    def act(self, observations, limits, memory):
        return np.ones((len(observations), 2))


def test_a_layer_has_named_memory_that_each_episode_starts_afresh():
    policy, state = Full(make_vec(2)), None
    policy.add_layer(Slew())
    for starts in ([True, True], [False, False], [False, True]):
        actions, state = policy.predict(np.tile(OBSERVATION, (2, 1)), state, starts)
    assert actions[:, 0] == pytest.approx([0.6, 0.2])
    assert policy.layer_memories(state)["slew"]["steps"].tolist() == [3, 1]
    with pytest.raises(ValueError, match="named 'slew' already"):
        policy.add_layer(Slew())


@pytest.mark.parametrize("torques", [np.full((1, 2), np.nan), np.zeros(2)])
def test_what_a_layer_leaves_is_checked(torques):
    class Faulty(controllers.Layer):
        def after(self, signals, memory):
            signals.torques = torques

    policy = Full(make(rig="encoder"))
    policy.add_layer(Faulty())
    with pytest.raises(ValueError, match=r"signals\.torques after the layer 'layer' must"):
        policy.predict(OBSERVATION)


def test_the_estimator_stays_outermost_and_so_sees_the_true_command():
    policy = controllers.make("nnm-mode2", make(rig="encoder"))
    policy.add_layer(Slew())
    action, state = policy.predict(OBSERVATION)
    memories = policy.layer_memories(state)
    assert list(memories) == ["estimator", "slew", "friction"]
    assert memories["estimator"]["commands"][0, 0] == pytest.approx(0.5 * action)


@pytest.mark.parametrize("base", [controllers.NNMController, controllers.NNMLPController])
def test_each_stage_of_the_nnm_controller_can_be_replaced(base):
    def passing_on(name):
        return lambda self, *arguments: getattr(base, name)(self, *arguments)

    hooks = {name: passing_on(name) for name in ("bootstrap", "swing_up", "hold")}
    env = make(time_limit=10)
    plain = play(env, base(env))["swing_up_time"]
    assert play(env, type("Same", (base,), hooks)(env))["swing_up_time"] == pytest.approx(
        plain, abs=0.1
    )

    class Counting(base):
        memory_size = 1

        def swing_up(self, observations, limits, memory):
            memory += 1
            return np.tile(memory / 10, 2)

    policy, state = Counting(env), None
    for _ in range(3):
        action, state = policy.predict([1, 0, 1, 0, 0.01, 0], state)
    assert (policy.stage, action.tolist()) == ("SwingUp", pytest.approx([0.3, 0.3]))

    class Limp(base):
        def hold(self, observations, limits, memory):
            return np.zeros_like(limits)

    assert play(make(time_limit=plain), Limp(env))["energy"] > 12
    assert not play(env, Limp(env))["is_success"]


@pytest.mark.parametrize("name", ["nnm-mode1", "nnm-mode2", "nnm-lp"])
def test_an_nnm_controller_uses_no_torque_if_a_layer_leaves_it_none(name):
    class Off(controllers.Layer):
        def before(self, signals, memory):
            signals.spare[:] = 0

    env = make()
    policy = controllers.make(name, env)
    policy.add_layer(Off())
    assert policy.predict(env.reset(seed=0)[0])[0].tolist() == [0, 0]


@pytest.mark.parametrize("name", ["estimator", "friction", "catch"])
def test_the_name_of_a_built_in_layer_is_refused(name):
    with pytest.raises(ValueError, match=f"named '{name}' already"):
        Full(make()).add_layer(type("Mine", (Slew,), {"name": name})())
