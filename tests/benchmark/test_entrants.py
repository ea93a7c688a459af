"""An agent gets the score of its owner's own loop, or is refused before the run."""

import copy
import importlib
import json
from functools import partial
from itertools import count
from pathlib import Path
from types import SimpleNamespace

import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium import wrappers
from helpers import make, make_vec
from sb3_contrib import ARS, TQC, RecurrentPPO
from sb3_contrib.common.wrappers import TimeFeatureWrapper
from stable_baselines3 import DQN, PPO, SAC
from stable_baselines3.common.vec_env import DummyVecEnv, VecEnvWrapper, VecFrameStack, VecNormalize
from torch import nn

from nnm_gym import ENV_ID, assets, benchmark
from nnm_gym.benchmark import Wrapped
from nnm_gym.training import SB3VecEnv

pytestmark = pytest.mark.filterwarnings("ignore:.*(trusted ones|with the statistics|torch.jit)")
TASK = {"time_limit": 0.4, "start": "anywhere"}
RUN = {"controllers": [], "torque_limits": [0.5], "seeds": 2, "workers": 1, **TASK}
TINY = {"seed": 0, "device": "cpu"}


def own_loop(make_actor, wrap=lambda env: env):
    """The mean ∫τ² over the two seeds. `make_actor` gives a function for each episode."""
    total = 0.0
    for seed in range(2):
        act, env = make_actor(), wrap(inner := make(**TASK))
        observation, truncated = env.reset(seed=seed)[0], False
        while not truncated:
            observation, _, _, truncated, _ = env.step(act(observation))
            total += np.square(inner.unwrapped.data.ctrl).sum() * 0.02 / 2
    assert total > 0
    return pytest.approx(total, rel=1e-4)


def own_vec_loop(model, wrap=lambda env: env):
    """The same in Stable-Baselines3's manner, where `wrap` takes a `VecEnv`."""
    total = 0.0
    for seed in range(2):
        env, state = wrap(DummyVecEnv([lambda: make(**TASK)])), None
        env.seed(seed)
        observations = env.reset()
        for step in range(20):
            actions, state = model.predict(observations, state, np.array([not step]), True)
            observations = env.step(actions)[0]
            total += np.square(0.5 * actions).sum() * 0.02 / 2
    return pytest.approx(total, rel=1e-4)


def assert_scores(agent, expected, **more):
    for backend in ("mujoco", "numba"):
        results = benchmark.run(agents={"mine": agent}, backend=backend, **RUN | more)
        assert (results.errors, results.cells[0].costs["effort"]) == ({}, expected)
    return results


def assert_refused(agent, cause):
    with pytest.raises(ValueError, match=f"agent 'mine'.*({cause})"):
        benchmark.run(agents={"mine": agent}, out="out", **RUN)
    assert not Path("out").exists()


def trained(algorithm, env, policy="MlpPolicy"):
    on_policy = issubclass(algorithm, PPO | RecurrentPPO)
    options = {"n_steps": 8, "batch_size": 8, "n_epochs": 1} if on_policy else {"buffer_size": 20}
    model = algorithm(policy, env, **options, **TINY).learn(8)
    for each in model.policy.parameters():  # large enough to tell inputs apart
        each.data += 0.1 * torch.randn_like(each)
    return model


def plain(**settings):
    return DummyVecEnv([lambda: make(start="anywhere", **settings)])


def frozen(normaliser):
    """Wraps another env in these statistics."""

    def wrap(env):
        twin = VecNormalize(env, training=False)
        twin.obs_rms = normaliser.obs_rms
        return twin

    return wrap


class Options:
    def predict(self, observation, verbose=False, gain=0.3, offset=None):
        return gain * np.sign(observation[4:]) + (offset or 0) + verbose


class Counter:
    count = 99

    def reset(self):
        self.count = 0

    def __call__(self, observation):
        self.count += 1
        return np.full(2, self.count / 50)


def threaded(observation, hidden=0, start_gain=50):
    return np.full(2, hidden / start_gain), hidden + 1


def test_optional_arguments_keep_their_defaults():
    assert_scores(Options(), own_loop(lambda: Options().predict))
    assert_scores(lambda x, gain=0.3: gain * x[:2], own_loop(lambda: lambda x: 0.3 * x[:2]))


def test_memory_starts_afresh_however_it_is_kept(monkeypatch):
    def counting(first):
        return own_loop(lambda: partial(lambda c, x: np.full(2, next(c) / 50), count(first)))

    assert_scores(Counter(), counting(1))
    assert_scores(Counter().__call__, counting(1))
    assert_scores(threaded, counting(0))
    Path("remembers.py").write_text(
        "calls = []\n"
        "def act(x):\n    calls.append(1)\n    return [len(calls) / 50] * 2\n"
        "def make(env): return act\n"
        "class Shared:\n    calls = []\n    def predict(self, x):\n"
        "        self.calls.append(1)\n        return [len(self.calls) / 50] * 2\n"
    )
    Path("borrows.py").write_text(
        "def act(x):\n    import remembers\n    return remembers.act(x)[0] * 1e-3 * x[:2]\n"
    )
    monkeypatch.syspath_prepend(Path.cwd())
    module = importlib.import_module("remembers")
    for agent in (module.act, "remembers:make", module.Shared()):
        assert_scores(agent, counting(1))
    assert_refused(importlib.import_module("borrows").act, "keeps a memory outside itself")


def test_a_factorys_env_serves_for_its_spaces_and_not_for_its_state():
    Path("factories.py").write_text(
        "def peeks(env): return lambda x: env.unwrapped.state[2:]\n"
        "def samples(env): return lambda x: env.action_space.sample()\n"
    )
    assert_refused("factories:peeks", "reads the state of the env")
    space = make().action_space
    agents = {"factory": "factories:samples", "function": lambda x: space.sample()}
    first, second = (benchmark.run(agents=agents, **RUN).cells for _ in range(2))
    assert [x.costs["effort"] for x in first] == [x.costs["effort"] for x in second]
    assert all(cell.costs["effort"] > 0.03 for cell in first)


def test_global_generators_get_each_episodes_seed_on_both_back_ends():
    def noisy(observation):
        return np.random.uniform(-1, 1, 2)  # noqa: NPY002

    seeds = iter(range(2))
    expected = own_loop(lambda: (np.random.seed(next(seeds)), noisy)[1])  # noqa: NPY002
    assert_scores(noisy, expected)


class Recurrent(nn.Module):
    def __init__(self):
        super().__init__()
        self.cell = nn.GRUCell(6, 2)

    def forward(self, x, hidden=None):
        hidden = self.cell(x, hidden)
        return hidden, hidden


class Slices(nn.Module):
    def forward(self, x):
        return torch.cat([x[:4], x[4:] / 20])[..., 4:] + 0.1


class Unbatched(nn.Module):
    def forward(self, x):
        return torch.stack([x[4].tanh(), x[1]])


@pytest.mark.parametrize("form", ["training", "double", "scripted", "script file", "file"])
def test_a_pytorch_module(form):
    torch.manual_seed(0)
    layers = nn.Linear(6, 8), nn.BatchNorm1d(8), nn.Dropout(), nn.Linear(8, 2)
    network = nn.Sequential(*layers)
    mine = copy.deepcopy(network).eval()
    expected = own_loop(lambda: lambda x: mine(torch.tensor(x).float()[None])[0].detach().numpy())
    agent = torch.jit.script(network) if "script" in form else network
    if "file" in form:
        (torch.jit.save if "script" in form else torch.save)(agent, "policy.pt")
    assert_scores(
        "policy.pt" if "file" in form else agent.double() if form == "double" else agent, expected
    )
    assert network.training


def test_modules_that_remember_or_take_no_batch():
    network = Recurrent()

    def actor(memory):
        return lambda x: (
            memory.append(network(torch.tensor(x).float(), memory[-1])[1])
            or memory[-1].detach().numpy()
        )

    assert_scores(network, own_loop(lambda: actor([None])))
    assert_scores(Slices(), own_loop(lambda: lambda x: x[4:] / 20 + 0.1))
    assert_scores(Unbatched(), own_loop(lambda: lambda x: [np.tanh(x[4]), x[1]]))


@pytest.mark.parametrize(
    ("agent", "cause"),
    [
        (lambda x: {}["weights"], "cannot act.*KeyError"),
        (lambda x: np.full(2, np.nan), "cannot act.*finite"),
        (lambda x: None, "cannot act.*numeric"),
        (lambda x, z=None: (x[:2], 1), "second value.*name the argument z"),
        (nn.Linear(6, 4), r"returns shape \(4,\), not an action"),
        (nn.GRU(6, 2), "second value|not an action"),
        ("nowhere.zip", "does not exist"),
    ],
    ids=range(7),
)
def test_what_cannot_be_scored_is_refused(agent, cause):
    if isinstance(agent, nn.GRU):
        agent = nn.Sequential(agent)
    assert_refused(agent, cause)


def test_a_subclass_acts_by_its_own_predict():
    class Gentle(PPO):
        def predict(self, *args, **kwargs):
            action, state = super().predict(*args, **kwargs)
            return 0.5 * action, state

    model = trained(Gentle, env := VecNormalize(plain()))
    for agent in (model, model.predict):
        assert_scores(agent, own_vec_loop(model, frozen(env)))


@pytest.mark.parametrize("algorithm", [ARS, TQC, RecurrentPPO])
def test_zips_of_sb3_contrib(algorithm):
    if algorithm is ARS:
        model = ARS("LinearPolicy", plain(), zero_policy=False, **TINY)
    else:
        model = trained(algorithm, plain(), "MlpPolicy" if algorithm is TQC else "MlpLstmPolicy")
    model.save("model")
    assert_scores("model", own_vec_loop(model))


@pytest.mark.parametrize("stack_first", [True, False])
def test_stacked_frames_with_normalisation_in_either_order(stack_first):
    def stack(env):
        return VecFrameStack(env, 3)

    env = VecNormalize(stack(plain())) if stack_first else stack(VecNormalize(plain()))
    model = trained(PPO, env)
    normalise = frozen(model.get_vec_normalize_env())
    expected = own_vec_loop(
        model, lambda x: normalise(stack(x)) if stack_first else stack(normalise(x))
    )
    model.save("ppo[0]_0.5")
    assert_refused("ppo[0]_0.5", "normalised observations.*--vec-normalize")
    model.get_vec_normalize_env().save("ppo[0]_0.5_vecnormalize.pkl")
    for agent in (model, "ppo[0]_0.5", (PPO.load("ppo[0]_0.5"), "ppo[0]_0.5_vecnormalize.pkl")):
        assert_scores(agent, expected)


def test_a_zip_that_no_longer_shows_its_normalisation():
    model = trained(SAC, env := VecNormalize(plain()))
    model.save("sac")
    SAC.load("sac", plain()).save("sac")
    assert "does not show whether it learned on normalised" in str(
        benchmark.run(agents={"mine": "sac.zip"}, **RUN)
    )
    env.save("vec_normalize.pkl")
    results = assert_scores("sac.zip", own_vec_loop(model, frozen(env)))
    assert r"with the statistics in vec\_normalize.pkl" in str(results)
    other = trained(SAC, plain())
    other.save("other")
    assert_scores("other.zip", own_vec_loop(other))
    assert_refused("sac.zip", "may be another zip's")


def test_named_wrappers_and_normalisation():
    model = trained(PPO, env := VecNormalize(plain()))
    model.save("ppo")
    env.save("vecnormalize.pkl")
    normalise = frozen(SimpleNamespace(obs_rms=env.obs_rms))
    for agent in (model, "ppo.zip"):
        own = Wrapped(agent, lambda x: normalise(DummyVecEnv([lambda: x])))
        assert_scores(own, own_vec_loop(model, normalise))

    timed = trained(SAC, VecNormalize(DummyVecEnv([lambda: TimeFeatureWrapper(make(**TASK))])))
    timed.save("alone/sac")
    assert_refused(Wrapped("alone/sac.zip", TimeFeatureWrapper), "normalised observations")


def test_what_only_the_training_needs_is_left_out():
    class Noisy(gym.ObservationWrapper):
        random = np.random.default_rng(0)

        def observation(self, observation):
            return observation + self.random.normal(0, 1e-4, 6)

    class Halves(VecEnvWrapper):
        def reset(self):
            return self.venv.reset()

        def step_wait(self):
            observations, rewards, *rest = self.venv.step_wait()
            return observations, rewards / 2, *rest

    model = trained(PPO, Halves(DummyVecEnv([lambda: Noisy(make())])))
    assert "ran without the Noisy of its training" in str(assert_scores(model, own_vec_loop(model)))


def test_gymnasiums_vector_normalisation_under_a_live_model():
    inner = wrappers.vector.NormalizeObservation(make_vec(1, start="anywhere"))
    model, statistics = trained(PPO, SB3VecEnv(inner)), inner.obs_rms

    def act(x):
        return model.predict(
            (x - statistics.mean) / np.sqrt(statistics.var + 1e-8), deterministic=True
        )[0]

    assert_scores(model, own_loop(lambda: act))


class Bonus(gym.Wrapper):
    def step(self, action):
        observation, reward, *rest = self.env.step(action)
        return observation, reward + 1, *rest


@pytest.mark.parametrize(
    ("algorithm", "wrap", "zip_tells"),
    [
        (PPO, TimeFeatureWrapper, True),
        (
            PPO,
            lambda env: wrappers.FlattenObservation(wrappers.FrameStackObservation(env, 2)),
            True,
        ),
        (PPO, lambda env: wrappers.RescaleAction(env, np.float32(0), np.float32(3)), True),
        (DQN, lambda env: wrappers.DiscretizeAction(env, 3), True),
        (PPO, lambda env: Bonus(wrappers.TransformAction(env, np.square, None)), False),
    ],
    ids=["time", "flat stack", "rescaled", "discrete", "same spaces"],
)
def test_wrappers_come_with_a_live_model_and_are_named_for_a_zip(algorithm, wrap, zip_tells):
    model = trained(algorithm, wrap(make(**TASK)))
    expected = own_loop(lambda: lambda x: model.predict(x, deterministic=True)[0], wrap)
    model.save("model")
    assert_scores(model, expected)
    assert_scores(Wrapped("model.zip", wrap), expected)
    if zip_tells:
        assert_refused("model.zip", "benchmark.Wrapped")


def test_wrappers_on_the_command_line_and_around_a_vec_env(cli):
    Path("mine.py").write_text(
        "from stable_baselines3.common.vec_env import DummyVecEnv, VecFrameStack\n"
        "def stack(env): return VecFrameStack(DummyVecEnv([lambda: env]), 2)\n"
        "def make(): return lambda x: x[:2] + x[6:8]\n"
    )
    flags = "-c none --torque-limit 0.5 --seeds 2 --time-limit 0.4 --start anywhere --workers 1"
    cli(f"benchmark {flags} --agent mine:make --wrapper mine:stack --out out")

    def actor(before):
        return lambda x: (before.pop() + x[:2], before.append(x[:2]))[0]

    assert benchmark.Results("out").cells[0].costs["effort"] == own_loop(lambda: actor([0]))


def test_a_run_of_rl_zoo(script):
    config = {"policy": "MlpPolicy", "n_timesteps": 16, "n_steps": 8, "batch_size": 8}
    config |= {"normalize": True, "frame_stack": 2}
    config["env_wrapper"] = "sb3_contrib.common.wrappers.TimeFeatureWrapper"
    Path("zoo.yml").write_text(json.dumps({ENV_ID: config}))
    flags = f"--algo ppo --env {ENV_ID} --gym-packages nnm_gym --eval-freq -1 --conf-file zoo.yml"
    script("rl_zoo3.train", *flags.split(), "--env-kwargs", "time_limit:0.4", "torque_limit:2")
    (run,) = Path("logs/ppo").iterdir()

    def as_enjoy_does(env):
        env = VecNormalize.load(
            run / ENV_ID / "vecnormalize.pkl",
            DummyVecEnv([lambda: TimeFeatureWrapper(env.envs[0])]),
        )
        env.training = False
        return VecFrameStack(env, 2)

    expected = own_vec_loop(PPO.load(run / f"{ENV_ID}.zip"), as_enjoy_does)
    for agent in (run, run / f"{ENV_ID}.zip"):
        assert "was trained at 2 N·m, and runs at 0.5 N·m" in str(assert_scores(agent, expected))
    (run / ENV_ID / "vecnormalize.pkl").unlink()
    assert_refused(run, "no VecNormalize file")


@pytest.mark.filterwarnings("ignore:an agent trained at")
def test_an_agent_for_another_task_gets_a_note():
    agents = {
        "file": assets.FOLDER / "ppo-0.2.npz",
        "live": trained(PPO, plain(frame_skip=10, pendulum={"gravity": 9})),
        "fitting": trained(PPO, plain()),
    }
    text = str(benchmark.run(agents=agents, **RUN))
    assert "- file: was trained at 0.2 N·m, and runs at 0.5 N·m\n" in text
    assert (
        "- live: was made for another pendulum; was trained at 100 Hz, and runs at 50 Hz\n" in text
    )
    assert "- fitting: was" not in text and "- fitting: has learned from up to 8 env steps" in text
    text = str(benchmark.run(agents=agents, **RUN | {"torque_limits": [0.5, 0.2, (1, 0.1)]}))
    assert "- file: was trained at 0.2 N·m, and runs at 0.5, 1:0.1 N·m\n" in text


def test_a_live_model_takes_its_statistics_to_a_worker():
    model = trained(PPO, VecNormalize(plain()))
    here, there = (
        benchmark.run(agents={"mine": model}, **RUN | {"seeds": 1, "workers": n}).cells[0].costs
        for n in (1, 2)
    )
    assert there["effort"] == here["effort"] > 0
