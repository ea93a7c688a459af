"""What the commands fit to a pendulum, and what they say of an episode that fails."""

import warnings

import pytest

from nnm_gym import Pendulum, assets, benchmark
from nnm_gym.agents.world import rate_advice, task_with_default_time
from nnm_gym.envs.task import make_task


@pytest.mark.parametrize(
    ("limit", "settings", "seconds"),
    [
        ((0.5, 0.1), {}, 100),
        ((0, 0.5), {}, 40),
        ((0.5, 1e-6), {}, 500),
        (0.5, {"pendulum": Pendulum(gravity=9.81 / 4)}, 40),
        (2, {"pendulum": Pendulum(gravity=9.81 * 4)}, 20),
        ((0.5, 0.1), {"time_limit": 7}, 7),
    ],
)
def test_the_time_limit_follows_the_weaker_motor_and_the_time_scale(limit, settings, seconds):
    assert task_with_default_time(limit, **settings).time_limit == pytest.approx(seconds)


@pytest.mark.parametrize("limit", [2, 0.5, 0.3, 0.02])
def test_the_papers_task_is_the_envs_own(limit):
    assert task_with_default_time(limit, start="anywhere") == make_task(limit, start="anywhere")


def test_a_slow_rate_is_named_by_both_commands(cli):
    assert rate_advice(make_task()) is None
    for command in ("run zero", "benchmark -c zero --workers 1"):
        printed = cli(f"{command} --frame-skip 50 --time-limit 1").out
        assert "20 Hz is slow for this pendulum, whose elbow can reach 45 rad/s" in printed
        assert "--frame-skip 35" in printed


@pytest.mark.parametrize("backend", ["mujoco", "numba"])
def test_a_failure_says_why(backend, cli):
    def pump(observation):
        return 100 * observation[4:]

    names, settings = ["zero", "min-time"], {"time_limit": 5.5, "seeds": 2, "backend": backend}
    results = benchmark.run(
        controllers=names, agents={"pump": pump}, torque_limits=[0.5], workers=1, **settings
    )
    assert [cell.failures for cell in results.cells] == [
        {"never reached the energy": 2},
        {"was upright for less than 3 s when time ran out": 2},
        {"missed the catch": 2},
    ]
    assert "- pump: missed the catch in 2 episodes" in str(results)
    assert "it never reached the energy" in cli("run zero --time-limit 1").out


def test_the_one_motor_suite_has_a_board_for_each_robot_and_start():
    text = str(benchmark.run("one-motor", seeds=1, time_limit=0.1, workers=1))
    for robot, column in (("acrobot", "0:0.1 N·m"), ("pendubot", "0.1:0 N·m")):
        for start in ("hanging", "anywhere"):
            board = text.partition(f"Swing-up of the {robot} from {start}")[2].partition("###")[0]
            assert column in board and "With only 1 episode" in board
            assert "| mpc |" in board and "| ppo (model-aided) |" in board


def test_robots_are_not_mixed_and_a_row_knows_the_model_if_one_agent_does():
    mixed = [assets.FOLDER / name for name in ("seeds/ppo-no-aids-0.5-seed-0.npz", "ppo-0.5.npz")]
    with warnings.catch_warnings(action="ignore"):
        results = benchmark.run(
            controllers=["mpc"],
            agents={"mixed": mixed},
            torque_limits=[(2, 0), (0, 0.01), (0, 1)],
            seeds=1,
            time_limit=8,
            workers=1,
        )
    assert results.weakest_motor("mpc") == (2, 0)
    assert results.weakest_motor("mpc", robot="acrobot") == (0, 1)
    assert results.groups["mixed"] == "knows the model"
