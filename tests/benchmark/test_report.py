"""What a paper needs of a run: figures, records, comparisons and true captions."""

import io
import re
from dataclasses import replace
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from helpers import make
from matplotlib.colors import to_hex

from nnm_gym import ENV_ID, benchmark, controllers
from nnm_gym.benchmark.statistics import Estimate, paired

RUN = {"controllers": ["zero"], "torque_limits": [0.5], "seeds": 1, "time_limit": 0.1, "workers": 1}
TABLES = ("summary.md", "summary.tex", "summary.csv", "report.html")


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    out = tmp_path_factory.mktemp("results")
    seeds = [benchmark.Factory(lambda env, x=x: controllers.make(x, env)) for x in ("ppo", "zero")]
    options = {"controllers": ["nnm-mode2", "ppo"], "seeds": 6, "time_limit": 11}
    benchmark.run(agents={"mine": seeds}, out=out, **RUN | options)
    return out


@pytest.mark.figures
def test_figures_are_files_as_wide_as_a_column(folder):
    names = {path.name for path in (folder / "figures").iterdir()}
    kinds = ("times", "costs", "trajectories")
    assert names == {f"{name}.{suffix}" for name in kinds for suffix in ("pdf", "svg", "png")}
    pdf = (folder / "figures" / "times.pdf").read_bytes()
    assert 230 < float(re.search(rb"/MediaBox \[ 0 0 ([\d.]+)", pdf)[1]) < 260  # points
    assert b"/Type3" not in pdf  # fonts that publishers refuse
    labels = [axes.get_xlabel() for axes in benchmark.Results(folder).plot("costs").axes]
    assert any("work" in x for x in labels) and any("peak" in x for x in labels)
    with pytest.raises(ValueError, match=r"figure.*times"):
        benchmark.Results(folder).plot("robustness")


def test_episodes_are_plain_records_with_the_peak_speed(folder):
    records = benchmark.Results(folder).episodes()
    assert len(records) == 24
    assert {type(x) for each in records for x in each.values()} <= {
        *(str, int, float, bool, type(None))
    }
    env = make(time_limit=11)
    policy, observation, state = controllers.make("nnm-mode2", env), env.reset(seed=0)[0], None
    peak = 0
    for _ in range(550):
        action, state = policy.predict(observation, state)
        observation = env.step(action)[0]
        peak = max(peak, *np.abs(observation[4:]))
    assert (records[0]["controller"], records[0]["seed"]) == ("nnm-mode2", 0)
    assert records[0]["peak_speed"] == pytest.approx(peak) and peak > 10


def test_each_training_seed_has_its_own_figures(folder):
    results = benchmark.Results(folder)
    _, ppo, mine = results.cells
    assert [x.value for x in mine.swing_up_time_by_agent] == [ppo.swing_up_time.value, np.inf]
    assert re.search(r"\| mine \| hanging \| 0.5 \| 3\.\d\d \(6/6\) \| ∞ \(0/6\)", str(results))


def test_a_row_that_fails_has_its_mean_return_in_the_main_tables(folder, cli):
    table = cli(f"report {folder}").out.partition("Mean return")[2]
    mean = np.mean([x["return"] for x in benchmark.Results(folder).episodes()[-12:]])
    assert re.search(rf"^mine +{mean:.0f}$", table, re.M) and "nnm-mode2" not in table


def test_two_rows_are_compared_start_by_start(folder, cli):
    (comparison,) = benchmark.Results(folder).compare("ppo", "nnm-mode2")
    assert (comparison.faster, comparison.slower, comparison.p_value) == (6, 0, 2 / 2**6)
    assert (
        comparison.difference.low <= comparison.difference.value <= comparison.difference.high < 0
    )
    flags = "-c ppo --torque-limit 0.5 --seeds 6 --time-limit 11 --versus nnm-mode2 --out"
    assert "6, 0 of 6" in cli(f"benchmark {flags}", folder).out


def test_pairing_takes_out_the_luck_of_the_starts_and_two_failures_tie():
    theirs = np.array([[2.0, 50, 9, 30, 4, 17, 6, np.inf]])
    comparison = paired(None, theirs - 0.5, theirs)
    assert (comparison.starts, comparison.faster, comparison.slower) == (8, 7, 0)
    assert (comparison.difference, comparison.p_value) == ((-0.5, -0.5, 0), 2 / 2**7)


@pytest.mark.parametrize(
    ("changed", "words"),
    [
        ({"pendulum": {"gravity": 1.0}}, "a pendulum with gravity 1"),
        ({"frame_skip": 10, "reset_noise_scale": 0}, "skip 10; reset"),
    ],
)
def test_every_table_names_what_differs_from_its_suite(changed, words):
    benchmark.run("standard", out="out", **RUN | changed)
    for name in TABLES:
        text = Path("out", name).read_text(encoding="utf-8")
        assert words in text and "limit 0.1 s" in text
    captions = re.findall(r"\\caption.*", Path("out/summary.tex").read_text())
    assert captions and all(words in each and "--" not in each for each in captions)


def test_a_table_of_the_suite_itself_names_no_change():
    assert "Changed" not in str(benchmark.run(**RUN | {"time_limit": None}))


def test_the_weakest_motor_needs_every_stronger_cell():
    options = {"controllers": ["ppo"], "torque_limits": [0.5, 0.3], "time_limit": None}
    assert benchmark.run(out="out", **RUN | options).weakest_motor("ppo") == (0.3, 0.3)
    path = Path("out/episodes.jsonl")
    path.write_bytes(path.read_bytes().splitlines(keepends=True)[0])  # the weakest runs first
    assert benchmark.Results("out").weakest_motor("ppo") is None


@pytest.mark.parametrize(
    ("flags", "name"),
    [
        ("--seeds 1000000000000", "seeds"),
        ("--seeds 1000000", "episodes in all"),
        ("--time-limit 1e12", "time_limit"),
        ("--frame-skip 100000000000", "frame_skip"),
        ("--workers 1000000", "workers"),
    ],
)
def test_an_absurd_size_is_refused_before_a_folder_is_claimed(cli, flags, name):
    assert name in cli(f"benchmark --out out {flags}", code=2).err
    assert not Path("out").exists()


def test_an_absurd_batch_is_refused():
    with pytest.raises(ValueError, match="num_envs must be at most"):
        gym.make_vec(ENV_ID, 10**10, backend="numba")


@pytest.mark.figures
def test_a_figure_names_the_rows_that_it_cannot_draw(folder):
    for name in ("times", "costs"):
        note = " ".join(benchmark.Results(folder).plot(name).get_suptitle().split())
        assert "Not drawn, as half or more of the episodes fail: mine." in note
    assert "Not drawn" not in benchmark.Results(folder).plot("trajectories").get_suptitle()
    assert "from hanging at 0.5 N·m" in benchmark.Results(folder).plot("times").axes[0].get_ylabel()


@pytest.mark.figures
def test_a_figure_of_two_limits_with_the_same_mean_is_not_labelled_with_one_of_them():
    limits = [(0.75, 0.25), 0.5]
    run = {"controllers": ["nnm-mode2"], "torque_limits": limits, "seeds": 1, "workers": 1}
    (axes,) = benchmark.run(**run, backend="numba").plot("times").axes
    assert "N·m" not in axes.get_ylabel()
    assert len(set(axes.lines[-1].get_ydata())) == 2


def with_times(times, limits):
    """Results in which each row has the given time and interval at every torque limit."""
    options = {"controllers": [], "torque_limits": limits, "time_limit": 0.02}
    results = benchmark.run(agents=dict.fromkeys(times, lambda x: x[4:]), **RUN | options)
    results.cells = [
        replace(x, swing_up_time=Estimate(*times[x.controller])) for x in results.cells
    ]
    return results


@pytest.mark.parametrize("limits", [[0.5], [0.5, 0.3]])
@pytest.mark.figures
def test_an_interval_that_includes_failure_runs_off_the_top(limits):
    results = with_times({"sure": (3, 2, 9), "unsure": (5, 4, np.inf)}, limits)
    (axes,) = results.plot("times").axes
    bottom, top = axes.get_ylim()
    bars = [each.get_segments()[0][:, 1].tolist() for each in axes.collections]
    assert bars == [[2, 9], [4, top]]
    assert bottom <= 2 and top > 9


@pytest.mark.parametrize("limits", [[0.5], [0.5, 0.3]])
@pytest.mark.figures
def test_a_figure_shows_a_name_as_typed(limits):
    names = ["_hidden", r"$\nothing$"]
    figure = with_times(dict.fromkeys(names, (2, 1, 3)), limits).plot("times")
    figure.savefig(io.BytesIO(), format="svg")  # raises if it takes a name for a formula
    texts = figure.legends[0].get_texts()[:2] if limits[1:] else figure.axes[0].get_xticklabels()
    assert [text.get_text().strip() for text in texts] == names


@pytest.mark.figures
def test_every_row_has_its_own_colour_and_each_robot_its_own_figure():
    results = with_times({f"ppo+{k}": (2, 1, 3) for k in range(21)}, [(0, 1), (1, 0)])
    assert len(results.plot("times-acrobot").axes[0].lines) == 8
    lines = results.plot("times-pendubot", list(results.settings.rows)).axes[0].lines
    assert len({to_hex(line.get_color()) for line in lines}) == 21
