"""Controllers that are written outside the package."""

import sys
from pathlib import Path

import numpy as np
import pytest
from helpers import ROOT, make, make_vec

from nnm_gym import benchmark, controllers
from nnm_gym.benchmark.suites import SUITES

HANGING = np.array([1.0, 0, 1, 0, 0, 0])


@pytest.fixture(autouse=True)
def own_registry(monkeypatch):
    monkeypatch.setattr(controllers, "_registered", {})


class Ramp(controllers.Controller):
    memory_size = 1

    def act(self, observations, limits, memory):
        memory += 0.1
        return memory / limits


class CaughtRamp(controllers.SwingUpController):
    memory_size, swing_up = 1, Ramp.act


@pytest.mark.parametrize("kind", [Ramp, CaughtRamp])
def test_a_subclass_gets_its_limits_and_a_memory_for_each_episode(kind):
    policy, state = kind(make_vec(3, torque_limit=[0.25, 0.5, 0.5])), None
    for starts in ([True] * 3, [False] * 3, [False, False, True]):
        actions, state = policy.predict(np.tile(HANGING, (3, 1)), state, starts)
    assert actions[:, 0] == pytest.approx([1, 0.6, 0.2])
    assert policy.energy(np.array([[-1.0, 0, 1, 0, 0, 0]])) == pytest.approx(12.985, abs=1e-3)


def test_a_subclass_with_its_own_arguments_serves_a_batch_of_mixed_limits():
    class Scaled(controllers.NNMController):
        def __init__(self, shares, env):
            super().__init__(env)
            self.shares = np.reshape(shares, (env.num_envs, 1))

        def swing_up(self, observations, limits, memory):
            return self.shares * super().swing_up(observations, limits, memory)

    limits, swinging = [0.5, 0.2, 0.5], [1, 0, 1, 0, 0.1, 0]
    policy = Scaled([1, 0.5, 0], make_vec(3, torque_limit=limits))
    actions = policy.predict([swinging] * 3)[0]
    alone = [controllers.NNMController(make(torque_limit=x)).predict(swinging)[0] for x in limits]
    assert np.abs(alone).max() > 0.5 and actions == pytest.approx(policy.shares * alone)
    assert policy.stage.tolist() == ["SwingUp"] * 3


def test_a_wrong_shape_or_a_missing_method_is_named():
    class Flat(controllers.Controller):
        def act(self, observations, limits, memory):
            return [0, 0, 0]

    with pytest.raises(ValueError, match=r"what act returns must have shape \(1, 2\)"):
        Flat(make()).predict(HANGING)
    with pytest.raises(NotImplementedError, match="must override swing_up"):
        controllers.SwingUpController(make()).predict(HANGING)


def test_a_registered_name_joins_the_suites_and_reaches_the_workers(monkeypatch):
    controllers.register("ramp", Ramp)
    assert isinstance(controllers.make("ramp", make()), Ramp)
    monkeypatch.setitem(SUITES, "paper", SUITES["paper"]._replace(controllers=["zero"]))
    results = benchmark.run("paper", torque_limits=[0.5], time_limit=0.01, workers=2)
    (cell,) = results.select("ramp", "hanging")
    assert cell.costs["effort"] == pytest.approx(2e-3 * (0.01 + 0.04 + 0.09 + 0.16 + 6 * 0.25))


@pytest.mark.parametrize(
    ("name", "maker", "cause"),
    [("mpc", Ramp, "belongs to a baseline"), ("a,b", Ramp, "is a word"), ("a", 3, "needs a class")],
)
def test_a_bad_registration_is_refused(name, maker, cause):
    with pytest.raises(ValueError, match=cause):
        controllers.register(name, maker)
    assert not controllers._registered


def test_the_commands_find_it(cli, monkeypatch):
    monkeypatch.setattr(sys, "path", sys.path.copy())
    monkeypatch.delitem(sys.modules, "own_controller", raising=False)
    example = ROOT / "examples" / "own_controller.py"
    printed = cli("--import", example, "run", "pump", "--torque-limit", 2).out
    assert "pump at 2 N·m: success" in printed
    assert "--import missing: ModuleNotFoundError" in cli("--import missing run zero", code=2).err
    assert "goes before the command" in cli("run zero --import a.py", code=2).err
    Path("faulty.py").write_text("\nundefined")
    assert "faulty.py: NameError" in cli("--import faulty.py run zero", code=2).err
    Path("random.py").touch()
    assert "another module has its name" in cli("--import random.py run zero", code=2).err
