"""A results folder grows, and never gives one agent the episodes of another."""

import shutil
from pathlib import Path

import pytest
from helpers import DATA, episodes, lines_in

from nnm_gym import assets, benchmark
from nnm_gym.benchmark.suites import SUITES

RUN = {"controllers": [], "torque_limits": [0.5], "seeds": 2, "time_limit": 1, "workers": 1}


def run(out="out", **changes):
    return benchmark.run(out=out, **RUN | changes)


def stored():
    return Path("out/episodes.jsonl").read_bytes()


@pytest.mark.parametrize("backend", ["mujoco", "numba"])
def test_more_seeds_run_only_the_new_ones_and_equal_a_fresh_run(backend):
    options = {"controllers": ["nnm-mode2", "random"], "backend": backend}
    run(**options)
    before = stored()
    run(seeds=4, **options)
    run("fresh", seeds=4, **options)
    assert stored().startswith(before)  # with their timings, which a second run would change
    assert episodes("out") == episodes("fresh") and lines_in("out") == 8
    assert [cell.episodes for cell in run(seeds=1, **options).cells] == [4, 4]


def test_seeds_that_an_interrupted_run_never_began_are_not_owed(monkeypatch):
    run(controllers=["zero"])
    with monkeypatch.context() as patch, pytest.raises(TypeError):
        patch.setattr("nnm_gym.benchmark.jobs.play", None)
        run(controllers=["zero"], seeds=400)
    interrupted = benchmark.Results("out")
    assert (interrupted.unfinished, interrupted.cells[0].episodes) == (1, 2)
    assert run(controllers=["zero"]).cells[0].episodes == lines_in("out") == 2


def test_published_cells_stay_and_a_pooled_row_keeps_its_meaning():
    options = {"controllers": ["ppo", "ppo-no-aids"], "time_limit": None, "start": "hanging"}
    run(suite="standard", published=True, **options)
    before = stored()
    assert all(cell.published for cell in run(suite="standard", **options).cells)
    with pytest.raises(ValueError, match="another agent named 'ppo-no-aids'"):
        run(suite="quick", **options)
    assert stored() == before


def test_limits_and_rows_join_and_one_row_is_replaced():
    run(controllers=["zero"], agents={"mine": assets.FOLDER / "ppo-0.5.npz"})
    run(controllers=["random"], torque_limits=[0.3])
    others = [line for line in stored().splitlines() if b'"mine"' not in line]
    with pytest.raises(ValueError, match=r"row to replace.*'nine'"):
        run(agents={"mine": lambda x: [1, 0]}, replace=["nine"])
    results = run(agents={"mine": lambda x: [1, 0]}, replace=["mine"])
    assert set(others) < set(stored().splitlines()) and lines_in("out") == 6
    efforts = {(x.controller, x.condition.task.torque_limit[0]): x.costs for x in results.cells}
    assert efforts.keys() == {("zero", 0.5), ("mine", 0.5), ("random", 0.3)}
    assert efforts["mine", 0.5]["effort"] == pytest.approx(0.25)


def test_an_agents_file_is_known_by_its_contents():
    shutil.copyfile(assets.FOLDER / "ppo-0.5.npz", "agent.npz")
    run(agents={"mine": "agent.npz"})
    before = stored()
    run(agents={"mine": shutil.copyfile("agent.npz", "moved.npz")})
    shutil.copyfile(assets.FOLDER / "sac-0.5.npz", "agent.npz")
    for agent, limit in (("agent.npz", 0.5), ("agent.npz", 0.6), (lambda x: x[4:], 0.5)):
        with pytest.raises(ValueError, match=r"another agent named 'mine'.*--replace mine"):
            run(agents={"mine": agent}, torque_limits=[limit])
    assert stored() == before


def test_an_agent_in_memory_must_repeat_the_episodes_under_its_name():
    run(agents={"mine": lambda x: [0.5, 0]})
    before = stored()
    for gain, changes in ((0.25, {}), (0.5, {"seeds": 1}), (0.5, {"torque_limits": [0.3]})):
        with pytest.raises(ValueError, match=r"another agent.*--replace mine"):
            run(agents={"mine": lambda x, gain=gain: [gain, 0]}, **changes)
    run(agents={"mine": lambda x: [0.5, 0]}, seeds=3)
    assert stored().startswith(before) and lines_in("out") == 3


def test_agents_in_memory_for_single_limits_join():
    for limit, gain in ((4, 1), (2, 0.5), (2, 0.5)):
        agents = {"mine": {limit: lambda x, gain=gain: [gain, 0]}}
        results = run(agents=agents, torque_limits=[4, 2])
    assert [cell.costs["effort"] for cell in results.cells] == pytest.approx([4**2, 1])


def test_a_report_joins_a_factorys_runs_at_other_limits_but_never_two_of_one_cell(cli):
    for out, limit in (("a", 4), ("b", 2), ("c", 2)):
        run(out, agents={"mine": lambda x: [1, 0]}, torque_limits=[limit])
    assert "mine (b)" not in cli("report a b").out
    assert "mine (c)" in cli("report a b c").out


def test_a_row_takes_more_training_seeds_on_all_its_starts():
    files = [assets.FOLDER / f"{name}-0.5.npz" for name in ("ppo", "sac")]
    run(agents={"mine": files[:1]})
    assert run(agents={"mine": files}, seeds=1).times["mine", 0].shape == (2, 2)
    with pytest.raises(ValueError, match="another agent"):
        run(agents={"mine": files[::-1]})


def test_a_cell_is_either_published_or_played_here():
    options = {"controllers": ["ppo"], "time_limit": None, "torque_limits": [4]}
    run(published=True, seeds=1, **options)
    assert run(published=True, seeds=2, **options).cells[0].published and lines_in("out") == 2
    for seeds, published in ((3, False), (4, True)):
        assert not run(published=published, seeds=seeds, **options).cells[0].published
        assert lines_in("out") == seeds


def test_a_folder_of_an_earlier_version_takes_no_episodes():
    shutil.copytree(DATA / "v5" / "results", "out")
    with pytest.raises(ValueError, match="other versions"):
        run(controllers=["zero"], time_limit=None)


def test_a_sweeps_folder_is_one_row(cli):
    for seed, name in enumerate(["ppo-0.5", "sac-0.5"]):
        Path(f"sweep/seed-{seed}").mkdir(parents=True)
        shutil.copy(assets.FOLDER / f"{name}.npz", f"sweep/seed-{seed}/agent.npz")
    flags = "-c none --torque-limit 0.5 --seeds 1 --time-limit 1 --workers 1"
    assert "sweep: pools 2 agents" in cli(f"benchmark --agent sweep {flags}").out


def test_published_episodes_join_only_under_the_same_conditions(monkeypatch):
    options = {"suite": "standard", "published": True, "time_limit": None, "start": "hanging"}
    with monkeypatch.context() as patch:
        patch.setattr("nnm_gym.benchmark.jobs.play", None)
        results = run(None, controllers=None, seeds=20, **options)
    assert {cell.controller for cell in results.cells} == set(SUITES["standard"].controllers)
    assert all(cell.published for cell in results.cells)
    assert "All are the published episodes" in str(results)

    for other in ({"frame_skip": 10}, {"backend": "numba"}, {"torque_limits": [0.6]}):
        results = run(None, controllers=["ppo"], seeds=1, **options | other)
        assert results.cells[0].published is None and "†" not in str(results)
