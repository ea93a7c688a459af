import csv
import json
import os
import re
import signal
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from helpers import episodes, lines_in, make, wait_for

from nnm_gym import assets, benchmark, controllers
from nnm_gym.benchmark.conditions import DISTURBANCES
from nnm_gym.physics.stored import cache_folder
from nnm_gym.planning import Plan
from nnm_gym.support.parallel import open_pool

SMALL = {"torque_limits": [0.5], "seeds": 2, "time_limit": 1, "workers": 1, "controllers": []}
LONG = "benchmark -c nnm-mode2,random --torque-limit 0.5 --seeds 12 --time-limit 10"


def start(*arguments):
    return subprocess.Popen([sys.executable, "-m", *arguments], stderr=subprocess.DEVNULL)


@pytest.mark.slow
def test_the_same_episodes_alone_and_in_parallel_after_a_kill(cli):
    cli(LONG, "--workers", 1, "--out", "alone")
    expected = episodes("alone")
    assert (len(expected), sum('"is_success": true' in line for line in expected)) == (24, 12)

    killed = start("nnm_gym", *LONG.split(), "--workers", "1", "--out", "killed")
    wait_for(lambda: lines_in("killed") >= 5)
    killed.kill()
    assert killed.wait() == -signal.SIGKILL
    finished = Path("killed/episodes.jsonl").read_bytes()
    Path("killed/episodes.jsonl").write_bytes(finished + b'{"format_version": 1, "contr')
    cli(LONG, "--workers", 2, "--out", "killed")
    assert Path("killed/episodes.jsonl").read_bytes().startswith(finished)
    assert episodes("killed") == expected


def test_a_worker_that_dies_gives_one_line(cli):
    Path("dying.py").write_text(
        "import os\n"
        f"def make(env): return lambda x: [0, 0] if os.getpid() == {os.getpid()} else os._exit(9)"
    )
    printed = cli(
        "benchmark -c none --agent dying:make --workers 2 --time-limit 1 --seeds 1", code=1
    )
    assert printed.err.splitlines()[-1].startswith("error: a worker died")


def test_a_folder_takes_new_rows_but_no_other_settings():
    benchmark.run(agents={"mine": lambda x: [1, 1]}, out="out", **SMALL)
    before = {path: path.read_bytes() for path in Path("out").glob("*.*")}
    with pytest.raises(ValueError, match=r"other settings \(frame_skip 20, not 10\)"):
        benchmark.run(out="out", frame_skip=10, **SMALL | {"controllers": ["zero"]})
    assert before == {path: path.read_bytes() for path in before}
    results = benchmark.run(out="out", **SMALL | {"controllers": ["zero"]})
    assert [cell.controller for cell in results.cells] == ["mine", "zero"]


@pytest.mark.parametrize("start", ["hanging", "anywhere"])
def test_every_row_gets_the_same_starts(start):
    def refuse(observation):
        if observation.tolist() in starts:
            raise RuntimeError(observation.tolist())
        return [0, 0]

    starts = [make(start=start).reset(seed=seed)[0].tolist() for seed in range(2)]

    agents = {"one": refuse, "other": [refuse, refuse]}
    benchmark.run(agents=agents, out="out", start=start, **SMALL)
    lines = list(map(json.loads, episodes("out")))
    seen = {(each["seed"], each["error"].partition(" (")[0]) for each in lines}
    assert seen == {(seed, f"at 0 s: RuntimeError: {each}") for seed, each in enumerate(starts)}


@pytest.mark.filterwarnings("ignore:min-time uses the plan")
def test_a_new_plan_makes_min_time_another_agent_and_a_damaged_one_is_left_out():
    options = SMALL | {"controllers": ["min-time"], "torque_limits": [0.49], "out": "out"}
    benchmark.run(**options)
    plan = Plan.load(assets.FOLDER / "plan-0.5.npz")
    cached = cache_folder(plan.pendulum) / "plan-0.49.npz"
    cached.parent.mkdir(parents=True)
    cached.write_text("damaged")
    with pytest.warns(UserWarning, match="damaged.*left out"):
        benchmark.run(**options)
    replace(plan, torque_limit=np.full(2, 0.49)).save(cached)
    with pytest.raises(ValueError, match="another agent named 'min-time'"):
        benchmark.run(**options)


def test_a_damaged_line_is_named():
    benchmark.run(out="out", **SMALL | {"controllers": ["zero"]})
    path = Path("out/episodes.jsonl")
    path.write_text(path.read_text().replace('"seed":1', '"seed":-1'))
    with pytest.raises(ValueError, match=r"line 2 of .* is damaged"):
        benchmark.Results("out")


def test_agents_that_fail_are_recorded_and_the_rest_go_on():
    class Stateful:
        calls = 0

        def predict(self, observation):
            self.calls += 1
            assert self.calls <= 50, "two episodes shared one copy"
            return np.ones(2)

    starts = [make().reset(seed=seed)[0].tolist() for seed in range(2)]
    agents = {
        "raises": lambda x: [1, 1 / (x.tolist() not in starts)],
        "nan": lambda x: [1, np.nan if x.tolist() in starts else 1],
        "seeds": [lambda x: x[4:], lambda x: -x[4:]],
        "copied": Stateful(),
    }
    results = benchmark.run(agents=agents, **SMALL)
    assert results.errors.keys() == {"raises", "nan"}
    assert "ZeroDivisionError" in results.errors["raises"]
    assert "action must be finite" in results.errors["nan"]
    counts = [(cell.episodes, cell.errors, cell.successes) for cell in results.cells]
    assert counts == [(2, 2, 0), (2, 2, 0), (4, 0, 0), (2, 0, 0)]


def test_an_agent_that_cannot_act_is_refused_before_the_run():
    with pytest.raises(ValueError, match=r"agent 'mine'.*shape \(3,\)"):
        benchmark.run(agents={"mine": lambda x: x[:3]}, out="out", **SMALL)
    assert not Path("out").exists()


def test_files_and_factories_from_the_command_line(cli):
    Path("my_agents.py").write_text(
        "from nnm_gym import controllers\ndef make(env): return controllers.make('min-time', env)"
    )
    agents = ["--agent", "my_agents:make", "--agent", assets.FOLDER / "ppo-0.[25].npz"]
    flags = "--torque-limit 0.5 --seeds 2 --time-limit 7 --name planned --name learned --out out"
    assert "learned: pools 2 agents" in cli(f"benchmark -c min-time {flags}", *agents).out
    shipped, planned, _ = benchmark.Results("out").cells
    assert planned.settle_time == shipped.settle_time
    assert (shipped.successes, shipped.best_known_multiple) == (2, pytest.approx(1, abs=0.05))


def test_the_results_say_which_agent_served_and_what_is_model_based():
    options = {"controllers": ["fvi", "ppo", "ppo-no-aids"], "torque_limits": [0.3, 0.25]}
    results = benchmark.run(out="out", **SMALL | options)
    assert [x.served for x in results.cells[:4]] == ["fvi-0.3", "fvi-0.2", "ppo-0.3", "ppo-0.2"]
    text = str(results)
    assert "- ppo: is served by ppo-0.2 at 0.25 N·m\n" in text
    assert (
        text.index("**knows the model**") < text.index("| fvi") < text.index("the dense reward**")
    )
    assert "too few for an interval" in text
    assert f"ppo: has learned from up to {results.cells[3].env_steps:,} env steps" in text
    rows = list(csv.DictReader(Path("out/summary.csv").read_text().splitlines()))
    assert (rows[1]["served"], rows[1]["label"]) == ("fvi-0.2", "model-based")


def test_the_weakest_motor_and_the_paper_beside_it(cli):
    results = benchmark.run(
        controllers=["nnm-mode2", "sac"],
        torque_limits=[0.5, 0.3, 0.2, 0.01],
        seeds=1,
        time_limit=14,
        workers=1,
    )
    assert results.weakest_motor("nnm-mode2") == (0.3, 0.3)
    assert "sac: n/a where it cannot run" in str(results)
    printed = cli("benchmark --suite paper -c nnm-mode2 --torque-limit 0.5 --workers 1").out
    assert re.search(r"0\.5 +8\.67 +[67]\.\d\d\n", printed)


def test_the_published_leaderboard_is_short_in_a_terminal(cli):
    printed = cli("benchmark --suite standard --published --start hanging").out
    assert max(map(len, printed.splitlines())) <= 100
    assert "†" not in printed and "All are the published episodes" in " ".join(printed.split())
    assert re.search(r"\nenergy .* ∞ \(0%\)", printed)
    assert printed.partition("Mean return")[0].rstrip().splitlines()[-1].startswith("sac-no-aids")


@pytest.mark.slow
@pytest.mark.figures
def test_the_robustness_suite_finds_where_a_controller_breaks():
    options = {"controllers": ["nnm-mode2"], "seeds": 1, "time_limit": 12, "workers": 1}
    results = benchmark.run("robustness", torque_limits=[0.5], out="out", **options)
    for name in DISTURBANCES:
        cells = results.select("nnm-mode2", "hanging", name)
        assert cells[0].successes == 1
        assert len({cell.costs["work"] for cell in cells}) == 5
    assert results.select("nnm-mode2", "hanging", "dry friction")[-1].successes == 0
    report = Path("out/report.html").read_text(encoding="utf-8")
    assert "Where each controller breaks" in report and "with 0.05 rad/s on the speeds" in report


def test_the_default_workers_keep_within_a_quota_of_cores(monkeypatch):
    monkeypatch.setattr("os.cpu_count", lambda: 64)
    monkeypatch.setattr("os.sched_getaffinity", lambda pid: set(range(32)), raising=False)
    monkeypatch.setenv("LOKY_MAX_CPU_COUNT", "1")  # read beside a container's quota
    with open_pool() as pool:
        assert pool.executor is None


def test_the_papers_experiment_ends_at_rest_with_the_figures_of_the_whole_episode():
    whole = benchmark.Factory(lambda env: controllers.make("nnm-mode2", env))
    options = {"torque_limits": [0.5], "time_limit": 11, "workers": 1}
    cut, full = benchmark.run(
        "paper", controllers=["nnm-mode2"], agents={"whole": whole}, **options
    ).cells
    assert (cut.swing_up_time.value, cut.settle_time.value) == (
        full.swing_up_time.value,
        full.settle_time.value,
    )
    for key in ("work", "effort", "roughness", "return", "peak_speed"):
        assert cut.costs[key] == pytest.approx(full.costs[key], rel=1e-9)
