"""An agent cannot reach the env that is judged, and a run leaves its caller as it was."""

import random

import gymnasium as gym
import numpy as np
import pytest
import torch
from helpers import make

from nnm_gym import benchmark
from nnm_gym.benchmark import Factory, Wrapped

RUN = {"controllers": [], "torque_limits": [0.5], "seeds": 1, "time_limit": 1, "workers": 1}


def costs(agent, **more):
    results = benchmark.run(agents={"mine": agent}, **RUN | more)
    assert not results.errors
    return results.cells[0].costs | {"action_us": 0}


def pump(observation):
    return np.sign(observation[4:])


MEDDLING = {
    "a force on the links": lambda env: env.data.xfrc_applied.fill(5),
    "a torque on the joints": lambda env: env.data.qfrc_applied.fill(5),
    "less gravity": lambda env: np.put(env.model.opt.gravity, 2, -1),
    "lighter links": lambda env: env.model.body_mass.fill(0.1),
    "a shove": lambda env: setattr(env, "state", [np.pi, 0, 0, 0]),
    "stronger motors": lambda env: setattr(env, "torque_limit", 9),
    "more time": lambda env: setattr(env, "time_limit", 9),
}


@pytest.mark.parametrize("how", MEDDLING)
def test_what_a_wrapper_does_to_its_env_has_no_effect(how):
    class Meddles(gym.ActionWrapper):
        def action(self, action):
            MEDDLING[how](self.unwrapped)
            return action

    assert costs(Wrapped(pump, Meddles)) == costs(pump)


def test_a_wrapper_cannot_choose_the_start_or_the_score():
    class Flatters(gym.Wrapper):
        def reset(self, **ignored):
            return self.env.reset(options={"state": [np.pi, 0, 0, 0]})

        def step(self, action):
            observation, _, *ends, info = self.env.step(action)
            return observation, 1.0, *ends, info | {"is_success": True, "swing_up_time": 0.0}

    results = benchmark.run(agents={"mine": Wrapped(pump, Flatters), "bare": pump}, **RUN)
    flattered, bare = results.cells
    assert (flattered.successes, flattered.costs["return"]) == (0, bare.costs["return"])


def test_under_a_disturbance_a_wrapper_sees_the_nominal_model_and_the_noisy_state():
    class Peeks(gym.ObservationWrapper):
        def observation(self, observation):
            inner = self.unwrapped
            leak = np.abs(inner.state[2:] - observation[4:]).sum() + sum(inner.pendulum.friction)
            return np.full(6, leak + abs(inner.pendulum.mass[0] - mass))

    mass = make().unwrapped.pendulum.mass[0]
    agents = {"mine": Wrapped(lambda x: x[:2], Peeks)}
    results = benchmark.run("robustness", agents=agents, **RUN | {"time_limit": 0.1})
    assert len(results.cells) > 40 and not results.errors
    assert {cell.costs["effort"] for cell in results.cells} == {0}


def test_the_callers_generators_go_on_where_they_were():
    def draws(between):
        random.seed(7), np.random.seed(7), torch.manual_seed(7)  # noqa: NPY002
        between()
        return random.random(), np.random.rand(), torch.rand(1).item()  # noqa: NPY002

    def refused():
        with pytest.raises(ValueError, match="cannot act"):
            costs(lambda x: None)

    assert draws(lambda: costs(pump)) == draws(refused) == draws(lambda: None)


GENERATORS = {
    "NumPy": (np.random.default_rng, lambda x: x.random()),
    "legacy NumPy": (np.random.RandomState, lambda x: x.rand()),
    "Python": (random.Random, lambda x: x.random()),
    "PyTorch": (torch.Generator().manual_seed, lambda x: torch.rand(1, generator=x).item()),
}


@pytest.mark.parametrize("kind", GENERATORS)
def test_an_agents_own_generator_differs_between_episodes_and_repeats_by_seed(kind):
    make_generator, draw = GENERATORS[kind]
    generator = make_generator(0)
    agents = {"mine": lambda x: [draw(generator), 0]}
    first, again = (benchmark.run(agents=agents, **RUN | {"seeds": 4}) for _ in range(2))
    efforts = [episode["effort"] for episode in first.episodes()]
    assert len(set(efforts)) == 4
    assert efforts == [episode["effort"] for episode in again.episodes()]


def test_a_factory_is_called_for_each_episode_and_every_refusal_shows_one():
    def counting(env):
        steps = iter(range(1, 51))
        return lambda x: [next(steps) / 50 * env.unwrapped.torque_limit[0], 0]

    expected = sum((k / 50 * 0.5 * 0.5) ** 2 * 0.02 for k in range(1, 51))
    assert costs(Factory(counting), seeds=2)["effort"] == pytest.approx(expected)
    for agent in (object(), lambda x, y: x, "nowhere.onnx", Wrapped(pump, lambda env: None)):
        with pytest.raises(ValueError, match=r"def make\(env\): .* 2 numbers>$"):
            costs(agent)


def test_a_pixel_agent_gets_the_frames_of_its_own_loop(cli):
    def look(frame):
        return [frame[:, :16].mean() / 255, -frame[:, 16:].std() / 255]

    picture = {"width": 32, "height": 24, "overlay": False}
    task = {"time_limit": 0.2, "start": "anywhere"}
    env = gym.wrappers.AddRenderObservation(make(render_mode="rgb_array", **picture, **task))
    frame, expected = env.reset(seed=0)[0], 0.0
    for _ in range(10):
        expected += np.square(look(frame)).sum() * 0.5**2 * 0.02
        frame = env.step(np.array(look(frame)))[0]
    env.close()
    agent = Wrapped(look, gym.wrappers.AddRenderObservation, **picture)
    assert costs(agent, **task)["effort"] == pytest.approx(expected)
    assert "such as 64x48" in cli("benchmark --agent a:b --wrapper a:c --picture 64", code=2).err
