"""On a real Dask cluster on this machine, whose workers have a cache of their own."""

import json
import os
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from distributed import Client
from helpers import episodes, lines_in, wait_for

from nnm_gym import assets, benchmark
from nnm_gym.physics.stored import cache_folder
from nnm_gym.planning import Plan
from nnm_gym.support.cache import cache_in

LOCAL = "--host 127.0.0.1 --dashboard-address 127.0.0.1:0 --no-dashboard --scheduler-file s.json"
SMALL = {"torque_limits": [0.5], "seeds": 2, "time_limit": 1, "controllers": []}


def start(*arguments, **options):
    return subprocess.Popen(
        [sys.executable, "-m", *arguments], stderr=subprocess.DEVNULL, **options
    )


def put_plan(name):
    """A shipped plan, into the cache as if it had been made for 0.49 N·m."""
    plan = Plan.load(assets.FOLDER / name)
    replace(plan, torque_limit=np.full(2, 0.49)).save(cache_folder(plan.pendulum) / "plan-0.49.npz")


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    home = tmp_path_factory.mktemp("cluster")
    with cache_in(home):
        put_plan("plan-0.5.npz")
    options = {"cwd": home, "env": os.environ | {"NNM_GYM_CACHE": str(home)}}
    processes = [start("distributed.cli.dask_scheduler", "--port", "0", *LOCAL.split(), **options)]
    try:
        file = home / "s.json"
        wait_for(lambda: file.exists() and file.read_text().endswith("}"))
        for _ in range(2):
            flags = "--nthreads=1", "--no-nanny", *LOCAL.split()
            processes.append(start("distributed.cli.dask_worker", *flags, **options))
        with Client(json.loads(file.read_text())["address"], set_as_default=False) as client:
            client.wait_for_workers(2)
            yield client, client.scheduler.address, processes
    finally:
        for process in processes:
            process.kill()


def test_the_workers_use_the_commands_plans(cluster):
    Path("planned.py").write_text(
        "from nnm_gym import controllers\ndef make(env): return controllers.make('min-time', env)"
    )
    put_plan("plan-0.3.npz")
    options = SMALL | {"controllers": ["min-time"], "torque_limits": [0.49], "time_limit": 8}
    for name, where in {"alone": {"workers": 1}, "dask": {"scheduler": cluster[1]}}.items():
        results = benchmark.run(agents={"mine": "planned:make"}, out=name, **options | where)
        assert [cell.swing_up_time.value for cell in results.cells] == [4.12, 4.12]
    assert episodes("dask") == episodes("alone")


def test_an_agent_whose_module_the_workers_lack_plays_here(cluster, monkeypatch):
    Path("only_here.py").write_text("def make(env): return lambda observation: [1, 0]")
    monkeypatch.syspath_prepend(Path.cwd())
    agents = {"mine": benchmark.Factory(__import__("only_here").make)}
    (cell,) = benchmark.run(agents=agents, scheduler=cluster[1], **SMALL).cells
    assert cell.costs["effort"] == pytest.approx(0.25)


def test_a_worker_with_other_versions_is_refused(cluster, monkeypatch):
    monkeypatch.setitem(benchmark.jobs.versions(), "mujoco", "3.0.0")
    with pytest.raises(ValueError, match=r"a worker has mujoco .*, not 3\.0\.0"):
        benchmark.run(scheduler=cluster[1], out="out", **SMALL | {"controllers": ["zero"]})
    assert lines_in("out") == 0


@pytest.mark.slow
def test_a_training_sweep(cluster, cli):
    cli("train fvi --steps 1000 --seed 0 --seed 1 --out sweep --scheduler", cluster[1])
    assert len({path.read_bytes() for path in Path("sweep").glob("seed-*/agent.npz")}) == 2


@pytest.mark.slow
def test_the_jobs_of_a_lost_worker_are_run_again(cluster, cli):
    line = "benchmark -c nnm-mode2,random --torque-limit 0.5 --seeds 12 --time-limit 5"
    cli(line, "--workers", 1, "--out", "alone")
    command = start("nnm_gym", *line.split(), "--scheduler", cluster[1], "--out", "dask")
    wait_for(lambda: lines_in("dask") >= 4)
    cluster[2][1].kill()
    assert command.wait(200) == 0
    assert all('"error": null' in line for line in episodes("dask"))
    assert episodes("dask") == episodes("alone")
