"""A fault of ours or of the machine stops a benchmark. It is no episode that failed."""

import errno

import numpy as np
import pytest
from helpers import lines_in

from nnm_gym import assets, benchmark, controllers
from nnm_gym.support.checks import JobFailed

FLAGS = "--torque-limit 0.5 --seeds 2 --time-limit 1 --workers 1 --out out"


def broken(*arguments):
    raise TypeError("a fault of ours")


@pytest.mark.parametrize("backend", ["mujoco", "numba"])
@pytest.mark.parametrize(
    ("row", "kind"),
    [
        ("-c ppo", controllers.AgentController),
        ("-c random", controllers.RandomController),
        (f"-c none --agent {assets.FOLDER / 'ppo-0.5.npz'}", controllers.AgentController),
    ],
    ids=["batched", "one policy each", "an agent's file"],
)
def test_a_shipped_controller_that_raises_stops_the_run(cli, monkeypatch, backend, row, kind):
    command = f"benchmark {row} --backend {backend} {FLAGS}"
    with monkeypatch.context() as patch:
        patch.setattr(kind, "_law_torques", broken)
        assert "TypeError: a fault of ours" in cli(command, code=1).err
    assert lines_in("out") == 0
    cli(command)
    (cell,) = benchmark.Results("out").cells
    assert (cell.episodes, cell.errors) == (2, 0)


class RunsOut:
    def __init__(self, failure):
        self.failure, self.steps = failure, 0

    def predict(self, observation):
        self.steps += 1
        if self.steps > 40:
            raise self.failure
        return np.zeros(2)


@pytest.mark.parametrize("failure", [OSError(errno.ENOSPC, "No space left"), MemoryError()])
def test_a_machine_that_runs_out_is_no_failure_of_a_users_agent(failure):
    options = {"controllers": [], "torque_limits": [0.5], "time_limit": 1, "workers": 1}
    with pytest.raises(JobFailed, match="the machine failed"):
        benchmark.run(agents={"mine": RunsOut(failure)}, out="out", **options)
    assert lines_in("out") == 0
    own_fault = RunsOut(FileNotFoundError(errno.ENOENT, "No such file"))
    assert benchmark.run(agents={"mine": own_fault}, **options).cells[0].errors == 3
