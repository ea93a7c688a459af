"""An agent gets the score of its owner's own loop, or is refused before the run."""

import copy
import importlib
import json
import threading
from functools import partial
from itertools import count
from pathlib import Path

import cloudpickle
import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium import wrappers
from helpers import make, make_vec
from sb3_contrib import ARS, TQC, RecurrentPPO
from sb3_contrib.common.wrappers import TimeFeatureWrapper
from stable_baselines3 import DQN, PPO, SAC
from stable_baselines3.common.vec_env import DummyVecEnv, VecFrameStack, VecMonitor, VecNormalize
from torch import nn

from nnm_gym import ENV_ID, assets, benchmark, controllers
from nnm_gym.agents.admission import admit
from nnm_gym.agents.entrant import BATCHED, INTERLEAVED, SEQUENTIAL
from nnm_gym.agents.episodes import run_episode
from nnm_gym.agents.rows import entrants_of, row_of
from nnm_gym.benchmark import Factory, Wrapped
from nnm_gym.envs.task import make_task
from nnm_gym.training import SB3VecEnv
from nnm_gym.wrappers import SensorNoise

pytestmark = pytest.mark.filterwarnings("ignore:.*(trusted ones|torch.jit)")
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


def assert_scores(agent, expected, backends=("mujoco", "numba"), **more):
    for backend in backends:
        results = benchmark.run(agents={"mine": agent}, backend=backend, **RUN | more)
        assert (results.errors, results.cells[0].costs["effort"]) == ({}, expected)
    return results


def assert_refused(agent, cause):
    with pytest.raises(ValueError, match=f"agent 'mine'.*({cause})"):
        benchmark.run(agents={"mine": agent}, out="out", **RUN)
    assert not Path("out").exists()


def admitted(agent, backend="mujoco"):
    (entrant,) = entrants_of({"mine": agent})
    return admit(entrant, make_task(0.5), backend)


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


def threaded(observation, state=0, start_gain=50):
    return np.full(2, state / start_gain), state + 1


def test_optional_arguments_keep_their_defaults():
    assert_scores(Options(), own_loop(lambda: Options().predict))
    assert_scores(lambda x, gain=0.3: gain * x[:2], own_loop(lambda: lambda x: 0.3 * x[:2]))


def counting(first):
    return own_loop(lambda: partial(lambda c, x: np.full(2, next(c) / 50), count(first)))


def test_memory_starts_afresh_in_each_episode():
    calls = []

    def closure(observation):
        calls.append(1)
        return [len(calls) / 50] * 2

    for agent in (Counter(), Counter().__call__, closure):
        assert_scores(agent, counting(1))
    assert_scores(threaded, counting(0))
    assert not calls


def test_a_memory_that_no_copy_holds_is_refused(monkeypatch):
    Path("remembers.py").write_text(
        "calls = []\ndef act(x):\n    calls.append(1)\n    return [len(calls) / 500] * 2\n"
    )
    monkeypatch.syspath_prepend(Path.cwd())
    assert_refused(importlib.import_module("remembers").act, "keeps a memory outside itself")


def test_copying_an_agent_leaves_its_class_as_it_was():
    gain = [0.1]

    class Local:
        def predict(self, observation):
            return np.full(2, gain[0])

    admitted(Local())
    gain[0] = 0.2
    assert Local().predict(None)[0] == 0.2


def test_a_factory_is_simply_called_even_if_it_cannot_be_copied():
    lock, builds = threading.Lock(), []

    def make_policy(env):
        with lock:
            builds.append(Counter())
        return builds[-1]

    assert_refused(lambda observation: [0, lock.locked()], "cannot be copied")
    assert_scores(Factory(make_policy), counting(1), ["mujoco"], workers=2)
    assert len(builds) == 4  # twice for the trial, and once for each episode


def test_an_agent_plays_here_if_its_module_is_not_the_same_on_a_worker(monkeypatch):
    Path("tuned.py").write_text(
        "GAIN, MODEL = 1, None\n"
        "def gained(env): return lambda x: [GAIN, 0]\n"
        "def loaded(env): return lambda x: MODEL(x)\n"
    )
    monkeypatch.syspath_prepend(Path.cwd())
    tuned = importlib.import_module("tuned")
    tuned.GAIN, tuned.MODEL = 0.5, lambda x: [0.5, 0]
    rows = {"gained": Factory(tuned.gained), "loaded": "tuned:loaded"}
    cells = benchmark.run(agents=rows, **RUN | {"workers": 2}).cells
    assert [cell.costs["effort"] for cell in cells] == pytest.approx([0.25**2 * 0.4] * 2)


@pytest.mark.parametrize("name", ["ppo", "ppo+estimator"])
def test_an_agent_cannot_join_the_row_of_a_baseline(name):
    with pytest.raises(ValueError, match="belongs to a baseline"):
        benchmark.run(agents={name: lambda x: x[4:]}, **RUN | {"controllers": [name]})


def test_a_factory_that_does_not_repeat_itself_runs_with_a_note():
    steps = count()
    drifting = Factory(lambda env: lambda observation: [next(steps) / 1000, 0])
    assert admitted(drifting).notes == ["does not repeat its actions on the same seed"]


def test_factories_for_single_limits_on_the_command_line(cli):
    Path("rungs.py").write_text(
        "def make_4(env): return lambda x: [1, 0]\n"
        "def make_0_5(env): return lambda x: [0.5, 0]\n"
        "def make_plots(): pass\n"
    )
    assert_refused("rungs:build_{limit}", "nothing matches")
    flags = "--torque-limit 4 --torque-limit 0.5 --seeds 1 --time-limit 0.1 --workers 1 --out out"
    cli(f"benchmark -c none --agent rungs:make_{{limit}} --name mine {flags}")
    efforts = [cell.costs["effort"] for cell in benchmark.Results("out").cells]
    assert efforts == pytest.approx([4**2 * 0.1, 0.25**2 * 0.1])


def test_patterns_give_each_limit_its_training_seeds():
    for name in ("4/1", "4/2", "0.5/1", "0_0.5/1", "notes/1"):
        Path("runs", name).mkdir(parents=True)
        Path("runs", name, "last.npz").write_bytes((assets.FOLDER / "ppo-0.5.npz").read_bytes())
    entrants = entrants_of({"mine": "runs/{limit}/*/last.npz"})
    found = {(each.limit, each.member) for each in entrants}
    assert found == {((4, 4), 0), ((4, 4), 1), ((0.5, 0.5), 0), ((0, 0.5), 0)}


def test_a_factorys_env_serves_for_its_spaces_and_not_for_its_state():
    Path("factories.py").write_text(
        "def peeks(env): return lambda x: env.unwrapped.state[2:]\n"
        "def samples(env): return lambda x: env.action_space.sample()\n"
    )
    assert_refused("factories:peeks", "reads the state of the env")
    space = make().action_space
    rows = {"factory": "factories:samples", "function": lambda x: space.sample()}
    first, second = (benchmark.run(agents=rows, **RUN).cells for _ in range(2))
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


class Samples(nn.Module):
    def forward(self, x, deterministic=False):
        return x[:, :2] if deterministic else torch.rand(len(x), 2)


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


def test_a_module_gets_a_batch_and_its_own_state():
    network = Recurrent()

    def actor(memory):
        return lambda x: (
            memory.append(network(torch.tensor(x).float(), memory[-1])[1])
            or memory[-1].detach().numpy()
        )

    assert_scores(network, own_loop(lambda: actor([None])))
    assert_refused(Slices(), "mixes the rows of a batch")
    assert_refused(Unbatched(), "cannot act")
    assert_scores(Samples(), own_loop(lambda: lambda x: x[:2]))


@pytest.mark.parametrize(
    ("agent", "cause"),
    [
        (lambda x: {}["weights"], "cannot act.*KeyError"),
        (lambda x: np.full(2, np.nan), "cannot act.*finite"),
        (lambda x: None, "cannot act.*numeric"),
        (lambda x, z=None: (x[:2], 1), "second value.*`state`"),
        (nn.Linear(6, 4), r"shape \(2,\), got shape \(4,\)"),
        (lambda x, y: x, "missing 1 required"),
        ("nowhere.zip", "does not exist"),
    ],
    ids=range(7),
)
def test_what_cannot_be_scored_is_refused(agent, cause):
    assert_refused(agent, cause)


def test_files_of_another_kind_or_env_are_refused():
    Path("text.zip").write_text("no archive")
    torch.save(nn.Linear(6, 2).state_dict(), "weights.pt")
    PPO("MlpPolicy", "Pendulum-v1", **TINY).save("other")
    assert_refused("text.zip", "is no .npz, zip of Stable-Baselines3")
    assert_refused("weights.pt", "weights, but no module")
    assert_refused("other.zip", "observation space is not the env's")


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
    model.get_vec_normalize_env().save("ppo[0]_0.5_vecnormalize.pkl")
    for agent in (model, "ppo[0]_0.5", (PPO.load("ppo[0]_0.5"), "ppo[0]_0.5_vecnormalize.pkl")):
        assert_scores(agent, expected)
    assert_scores(Factory(lambda env: model), expected, ["mujoco"])


def test_a_zips_statistics_are_found_by_their_name_and_never_guessed():
    model = trained(SAC, env := VecNormalize(plain()))
    model.save("sac_8_steps")
    assert "came without a VecNormalize" in admitted("sac_8_steps.zip").notes[0]
    env.save("stats.pkl")
    assert_refused("sac_8_steps.zip", "stats.pkl may hold its statistics")
    expected = own_vec_loop(model, frozen(env))
    assert_scores(("sac_8_steps.zip", "stats.pkl"), expected, ["mujoco"])
    Path("stats.pkl").rename("sac_vecnormalize_8_steps.pkl")
    assert_scores("sac_8_steps.zip", expected, ["mujoco"])
    model.save("other")
    assert_scores("other.zip", own_vec_loop(model), ["mujoco"])


def test_only_files_have_a_hash_and_only_our_own_a_count_of_env_steps():
    model = trained(PPO, env := VecNormalize(plain()))
    model.save("ppo")
    raw = admitted("ppo.zip")
    env.save("ppo_vecnormalize.pkl")
    assert None is not raw.agent != admitted("ppo.zip").agent == admitted("ppo").agent
    assert admitted(model).agent is admitted(Wrapped("ppo.zip", Bonus)).agent is None
    assert raw.env_steps is admitted(model).env_steps is None
    file = assets.FOLDER / "seeds" / "ppo-no-aids-0.5-seed-0.npz"
    assert admitted(file).env_steps == controllers.Agent.load(file).settings["env_steps"]


def test_named_wrappers_and_normalisation():
    model = trained(PPO, env := VecNormalize(plain()))
    model.save("ppo")
    env.save("ppo_vecnormalize.pkl")
    normalise = frozen(env)
    for agent in (model, "ppo.zip"):
        own = Wrapped(agent, lambda x: normalise(DummyVecEnv([lambda: x])))
        assert_scores(own, own_vec_loop(model, normalise), ["mujoco"])


def test_monitors_and_disturbances_of_training_are_left_out():
    noisy = wrappers.ClipReward(SensorNoise(make(), 0.1, 0.1), 0, 1)
    model = trained(PPO, VecMonitor(DummyVecEnv([lambda: noisy])))
    assert_scores(model, own_vec_loop(model), ["mujoco"])


def test_every_other_wrapper_of_a_live_model_must_be_named():
    def squared(env):
        return wrappers.TransformAction(env, np.square, None)

    twice = trained(PPO, squared(squared(make())))
    for agent in (twice, Wrapped(twice, squared), Factory(lambda env: twice)):
        assert_refused(agent, "trained behind TransformAction")
    vector = trained(PPO, SB3VecEnv(wrappers.vector.NormalizeObservation(make_vec(1))))
    assert_refused(vector, "trained behind NormalizeObservation")
    assert_refused(Wrapped(vector, wrappers.NormalizeObservation), "blank statistics")
    assert_refused(trained(PPO, gym.make("Pendulum-v1")), "not the pendulum's")


def test_wrappers_in_another_process_must_be_named_too():
    env = gym.make_vec(ENV_ID, 1, "async", wrappers=[wrappers.ClipAction, Bonus])
    model = trained(PPO, plain())
    model.env = SB3VecEnv(env)
    assert_refused(model, "trained behind ClipAction")
    assert_refused(Wrapped(model, wrappers.ClipAction), "trained behind Bonus")
    env.close()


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
def test_a_model_acts_behind_the_wrappers_that_are_named(algorithm, wrap, zip_tells):
    model = trained(algorithm, wrap(make(**TASK)))
    expected = own_loop(lambda: lambda x: model.predict(x, deterministic=True)[0], wrap)
    model.save("model")
    assert_refused(model, "benchmark.Wrapped")
    assert_scores(Wrapped(model, wrap), expected, ["numba"])
    assert_scores(Wrapped("model.zip", wrap), expected, ["mujoco"])
    if zip_tells:
        assert_refused("model.zip", "benchmark.Wrapped")


def test_wrappers_on_the_command_line_and_around_a_vec_env(cli):
    Path("mine.py").write_text(
        "from stable_baselines3.common.vec_env import DummyVecEnv, VecFrameStack\n"
        "def stack(env): return VecFrameStack(DummyVecEnv([lambda: env]), 2)\n"
        "def make(env): return lambda x: x[:2] + x[6:8]\n"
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
    env_id = "WeakDoublePendulum-2Nm-v0"
    Path("zoo.yml").write_text(json.dumps({env_id: config}))
    flags = f"--algo ppo --env {env_id} --gym-packages nnm_gym --eval-freq -1 --conf-file zoo.yml"
    script("rl_zoo3.train", *flags.split(), "--env-kwargs", "time_limit:0.4")
    (run,) = Path("logs/ppo").iterdir()

    def as_enjoy_does(env):
        env = VecNormalize.load(
            run / env_id / "vecnormalize.pkl",
            DummyVecEnv([lambda: TimeFeatureWrapper(env.envs[0])]),
        )
        env.training = False
        return VecFrameStack(env, 2)

    expected = own_vec_loop(PPO.load(run / f"{env_id}.zip"), as_enjoy_does)
    for agent in (run, run / f"{env_id}.zip"):
        assert_scores(agent, expected, ["mujoco"])
    (run / env_id / "vecnormalize.pkl").unlink()
    assert_refused(run, "no VecNormalize file")


@pytest.mark.filterwarnings("ignore:an agent trained at")
def test_an_agent_for_another_task_gets_a_note():
    file = admitted(assets.FOLDER / "ppo-0.2.npz")
    assert file.limit_notes == ["was trained at 0.2 N·m, and runs"]
    (entrant,) = row_of("ppo", pooled=False)
    faster = admit(entrant, make_task(0.5, frame_skip=10))
    assert (faster.served, faster.notes) == (
        "ppo-0.5",
        ["was trained at 50 Hz, and runs at 100 Hz"],
    )
    assert admitted(assets.FOLDER / "ppo-0.5.npz").limit_notes == ()


def test_a_controller_in_memory_runs_only_on_its_own_motors():
    controller = controllers.make("ppo", make())
    expected = own_loop(lambda: lambda x: controller.predict(x)[0])
    assert_scores(controller, expected)
    assert_refused(controllers.make("zero", make(torque_limit=1)), "another torque limit")


def test_episodes_run_side_by_side_only_where_that_changes_nothing():
    class Mixes:
        batched = True

        def predict(self, observation):
            return observation[..., :2] - observation.mean()

    assert admitted(nn.Linear(6, 2), "numba").batching == BATCHED
    assert admitted(Mixes(), "numba").batching == INTERLEAVED
    assert admitted(lambda x: torch.rand(2), "numba").batching == SEQUENTIAL
    assert admitted(Factory(lambda env: Counter()), "numba").batching == SEQUENTIAL


def test_a_live_model_takes_its_statistics_with_it_when_it_is_sent():
    model = trained(PPO, env := VecNormalize(plain()))
    (entrant,) = entrants_of({"mine": model})
    sent = cloudpickle.loads(cloudpickle.dumps(entrant))
    policy = sent.policy(make(), 0)
    effort = np.mean([run_episode(make(**TASK), policy, x).metrics["effort"] for x in (0, 1)])
    assert entrant.is_portable and effort == own_vec_loop(model, frozen(env))
