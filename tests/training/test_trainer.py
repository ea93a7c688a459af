import json
from pathlib import Path

import numpy as np
import pytest
from helpers import make, make_vec
from stable_baselines3 import PPO, SAC, TD3
from stable_baselines3.common.vec_env import VecNormalize

from nnm_gym import benchmark, controllers
from nnm_gym.benchmark.entrants import entrant_of
from nnm_gym.training import hyperparameters, make_sb3_env, trainer

OBSERVATIONS = np.vstack(
    [
        make_vec(200, start=start, reset_noise_scale=0.3).reset(seed=0)[0]
        for start in ("anywhere", "upright")
    ]
)
pytestmark = pytest.mark.filterwarnings("ignore:a Stable-Baselines3 zip holds pickles")


@pytest.fixture(autouse=True)
def tiny_budget(monkeypatch):
    monkeypatch.setattr(trainer, "_EVALUATIONS", 3)
    monkeypatch.setitem(hyperparameters.TUNED["sac"].options, "learning_starts", 200)


@pytest.mark.parametrize(
    ("line", "algorithm"),
    [("ppo --steps 30000", PPO), ("sac --steps 900", SAC), ("sac --steps 120 --stock", SAC)],
)
def test_the_exported_agent_acts_as_its_original(cli, line, algorithm):
    assert "100%" in cli(f"train {line} --out run").err
    assert list(Path("run/tensorboard").glob("events.*"))
    agent = controllers.AgentController(make(), "run/agent.npz")
    actions = agent.predict(OBSERVATIONS)[0]
    original = algorithm.load("run/model.zip").predict(OBSERVATIONS, deterministic=True)[0]
    np.testing.assert_allclose(actions, original, rtol=0, atol=1e-5)
    zipped = entrant_of("run/model.zip").policy(make(), 0)
    assert zipped.predict(OBSERVATIONS[0], None, None, True)[0] == pytest.approx(
        actions[0], abs=1e-5
    )
    if "stock" not in line:
        mirrored = agent.predict(OBSERVATIONS * (1, -1, 1, -1, -1, -1))[0]
        np.testing.assert_allclose(mirrored, -actions, atol=1e-6)


def test_an_interrupted_run_resumes_and_other_settings_are_refused(cli, monkeypatch):
    command, real = "train sac --steps 900 --out run", trainer.evaluate
    scores = iter([{"success": 1.0, "swing_up_time": 3.0, "return": 1.0}])

    def interrupt_the_second(*arguments):
        for score in scores:
            return score
        raise KeyboardInterrupt

    monkeypatch.setattr(trainer, "evaluate", interrupt_the_second)
    assert "same command resumes" in cli(command, code=130).err
    monkeypatch.setattr(trainer, "evaluate", real)
    assert "100% success in validation, upright at 3.00 s, from step 320" in cli(command).out
    history = Path("run/evaluations.jsonl").read_text()
    assert [json.loads(line)["steps"] for line in history.splitlines()] == [320, 608, 928]

    cli(command)
    assert "holds a run with seed 0, not 1" in cli(command, "--seed", 1, code=2).err
    assert Path("run/evaluations.jsonl").read_text() == history


@pytest.mark.parametrize("algorithm", [PPO, TD3])
def test_a_users_zip_needs_its_statistics(algorithm):
    env = VecNormalize(make_sb3_env(2, start="anywhere"))
    options = {"n_steps": 32} if algorithm is PPO else {"buffer_size": 100}
    model = algorithm("MlpPolicy", env, **options).learn(64)
    model.save("mine.zip")
    small = {"controllers": [], "torque_limits": [0.5], "seeds": 1, "time_limit": 1, "workers": 1}
    with pytest.raises(ValueError, match="trained on normalised observations"):
        benchmark.run(agents={"mine": "mine.zip"}, **small)

    if algorithm is PPO:
        PPO.load("mine.zip", env).save("again.zip")
        with pytest.raises(ValueError, match="trained on normalised observations"):
            benchmark.run(agents={"mine": "again.zip"}, **small)

    env.save("vecnormalize.pkl")
    expected = model.predict(env.normalize_obs(OBSERVATIONS[0]), deterministic=True)[0]
    with pytest.warns(UserWarning, match="pickles, which run code when loaded"):
        entrant = entrant_of("mine.zip")
    found = entrant.policy(make(), 0).predict(OBSERVATIONS[0], None, None, True)[0]
    assert found == pytest.approx(expected)
    cells = benchmark.run(
        agents={"live": model, "saved": ("mine.zip", "vecnormalize.pkl")}, **small
    ).cells
    assert cells[0].costs["effort"] == cells[1].costs["effort"] > 0


def test_a_zip_for_another_env_is_refused(cli):
    PPO("MlpPolicy", "CartPole-v1").save("cart.zip")
    assert "observation space" in cli("benchmark -c none --agent cart.zip", code=2).err
    Path("bad.zip").write_text("no zip")
    assert "no readable" in cli("benchmark -c none --agent bad.zip", code=2).err
