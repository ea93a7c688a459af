import json
from pathlib import Path

import numpy as np
import pytest
from helpers import make
from stable_baselines3 import PPO
from stable_baselines3.common.callbacks import EvalCallback
from stable_baselines3.common.monitor import Monitor

from nnm_gym import ENV_ID
from nnm_gym.curves import sb3_logs
from nnm_gym.envs.task import make_task


def curve(*logs, **stated):
    return sb3_logs.curve_of(list(logs), sb3_logs.Stated(make_task(0.5), **stated), "a", 0)


def steps(points):
    return [point.env_steps for point in points]


def monitor(rows, name="monitor.csv", began=0.0, env_id=ENV_ID):
    header = json.dumps({"t_start": began, "env_id": env_id})
    lines = "".join(f"{r},{length},{t}\n" for r, length, t in rows)
    Path(name).write_text(f"#{header}\nr,l,t\n{lines}")
    return Path(name)


def evaluations(timesteps, lengths=(1000, 1000), result=50):
    table = np.ones((len(timesteps), 2))
    np.savez("evaluations", timesteps=timesteps, results=result * table, ep_lengths=lengths * table)
    return Path("evaluations.npz")


def test_the_logs_of_a_real_run_with_a_second_learn(cli):
    def monitored(path=None):
        return Monitor(make(backend="numba", time_limit=0.2), path, info_keywords=("is_success",))

    callback = EvalCallback(monitored(), n_eval_episodes=2, eval_freq=24, log_path="run", verbose=0)
    model = PPO("MlpPolicy", monitored("run/0"), n_steps=64, n_epochs=1, seed=0)
    model.learn(64, callback).learn(64, callback)
    evaluated = curve(Path("run/evaluations.npz"), repeats=1)
    assert [(x.env_steps, x.success) for x in evaluated] == [(24 * k, 0) for k in range(1, 6)]
    assert evaluated[-1].mean_return == pytest.approx(callback.last_mean_reward)
    assert steps(curve(Path("run/0.monitor.csv"), repeats=1)) == list(range(10, 130, 10))

    command = "curves run run/0.monitor.csv --name mine --name noisy --out c.svg"
    assert "--torque-limit" in cli(command, code=2).err
    assert "--repeats" in cli(command, "--torque-limit", 0.5, code=2).err
    cli(command, "--torque-limit", 0.5, "--repeats", 1)
    assert "noisy (training episodes), 1 seed" in Path("c.svg").read_text("utf-8")
    assert "mine (other episode_length), 1 seed" in Path("c.svg").read_text("utf-8")


@pytest.mark.parametrize("length", [250, 2000])
def test_episodes_of_another_length_need_the_env_steps_in_each_step(length):
    for log in (evaluations([length], [length, length]), monitor([(5, length, 1)])):
        with pytest.raises(ValueError, match="--repeats"):
            curve(log)
        assert steps(curve(log, repeats=1000 / length)) == [1000]


def test_one_whole_episode_shows_that_the_others_only_ended_early():
    assert steps(curve(evaluations([5000], [1000, 310]))) == [5000]
    assert steps(curve(monitor([(1, 1000, 1), (2, 310, 2)]))) == [1000, 1310]


def test_each_file_and_each_job_must_have_a_whole_episode():
    both = monitor([(1, 1000, 5)], "0.monitor.csv"), monitor([(1, 250, 5)], "1.monitor.csv")
    for logs in (both, [monitor([(1, 1000, 5), (1, 250, 1)])]):
        with pytest.raises(ValueError, match="--repeats"):
            curve(*logs)


def test_monitor_files_show_actions_that_were_held_outside_the_monitor():
    trained = monitor([(1, 1000, t) for t in range(1, 41)])
    assert steps(curve(evaluations([20_000, 40_000]), trained)) == [20_000, 40_000]
    with pytest.raises(ValueError, match="--repeats"):
        curve(evaluations([5000, 10_000]), trained)
    assert steps(curve(evaluations([5000, 10_000]), trained, repeats=4)) == [20_000, 40_000]


def test_another_envs_log_is_refused():
    other = monitor([(1, 1000, 1)], env_id="Mine-v0")
    for logs in ([other], [evaluations([1000]), other]):
        with pytest.raises(ValueError, match="--env-id Mine-v0"):
            curve(*logs)
    assert steps(curve(other, env_id="Mine-v0")) == [1000]
    assert steps(curve(monitor([(1, 1000, 1)], env_id="WeakDoublePendulum-0.5Nm-v0"))) == [1000]
    with pytest.raises(ValueError, match=r"our env at 0\.5 N·m"):
        curve(monitor([(1, 1000, 1)], env_id="WeakDoublePendulum-2Nm-v0"))
    for log in (evaluations([1], result=-3), monitor([(4800, 1000, 1)], env_id="None")):
        with pytest.raises(ValueError, match="another env"):
            curve(log)


def test_sub_envs_count_together_and_resumed_jobs_keep_their_order():
    rows = [(10, 1000, 3), (20, 1000, 6), (30, 1000, 2), (40, 1000, 4)]
    files = [monitor(rows, f"{k}.monitor.csv", began=100) for k in (1, 2)]
    points = curve(monitor([(50, 1000, 1)], "0.monitor.csv", began=500), *files)
    assert [x.mean_return for x in points] == [10, 10, 20, 20, 30, 30, 40, 40, 50]
    assert steps(points) == [2000, 2000, 4000, 4000, 6000, 6000, 8000, 8000, 9000]


def test_steps_that_go_back_for_another_reason_are_refused():
    with pytest.raises(ValueError, match="go back"):
        curve(evaluations([100, 200, 300, 200, 300]))


def test_a_job_may_have_been_killed_before_or_within_a_line():
    assert curve(monitor([])) == []
    cut = monitor([(1, 1000, 1), (2, 1000, 25)])
    cut.write_text(cut.read_text()[:-2])
    assert steps(curve(cut)) == [1000]
