"""The ladder's score, rows with other agents at each limit, and merged reports."""

import shutil
from dataclasses import replace
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from helpers import DATA, episodes, make

from nnm_gym import assets, benchmark, controllers
from nnm_gym.benchmark import REFERENCE_TIMES, folder
from nnm_gym.benchmark.episodes import Settings, Stored
from nnm_gym.benchmark.jobs import versions
from nnm_gym.benchmark.ladder import Standing
from nnm_gym.benchmark.statistics import mean_points, worse_half


def seed_file(limit, seed=0):
    return assets.FOLDER / "seeds" / f"ppo-no-aids-{limit}-seed-{seed}.npz"


def ladder(agents, **options):
    return benchmark.run("ladder", **{"controllers": [], "agents": agents, "workers": 1} | options)


def write(out, agents, rungs=(4, 2)):
    """A row "mine" for `rungs`, from the published episodes of as many agents as each is given."""
    settings, shipped = folder.published()
    limits, requests, played = tuple((x, x) for x in rungs), [], []
    for each in settings.rows["ppo-no-aids"]:
        if each.condition.task.start == "hanging" and (
            n := agents.get(each.condition.task.torque_limit[0])
        ):
            changes = {"agents": each.agents[:n], "limits": limits, "is_baseline": False}
            requests.append(replace(each, controller="mine", published=None, **changes))
            played += [x for x in shipped if x.key[:2] == each.place and x.member < n]
    folder.write(
        Path(out), Stored(Settings(suite="ladder", versions=versions(), requests=requests), [])
    )
    folder.append(Path(out), [replace(x, controller="mine", published=None) for x in played])


@pytest.fixture(scope="module")
def mine(tmp_path_factory):
    out = tmp_path_factory.mktemp("ladder") / "mine"
    write(out, {4: 2, 2: 1})
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("nnm_gym.benchmark.report.figures.figures", lambda *given: [])
        ladder({}, controllers=["min-time"], published=True, out=out)
    return out


def test_the_score_is_the_mean_of_the_points_on_eight_rungs(mine):
    results, points = benchmark.Results(mine), {4: [], 2: []}
    for each in results.episodes():
        if each["controller"] == "mine":
            limit = each["shoulder_limit"]
            points[limit].append(100 * REFERENCE_TIMES[limit] / each["swing_up_time"])
    score = results.score("mine")
    assert list(map(len, points.values())) == [40, 20]
    assert score.value == pytest.approx((np.mean(points[4]) + np.mean(points[2])) / 8)
    assert 0 <= score.low < score.value < score.high
    scores = results.scores()["mine"]
    assert scores.shape == (2, 8) and scores.mean() == pytest.approx(score.value)
    assert not scores[:, 2:].any()


def test_the_reference_times_never_change():
    assert list(REFERENCE_TIMES) == [4, 2, 1, 0.5, 0.2, 0.1, 0.05, 0.02]
    assert list(REFERENCE_TIMES.values()) == [0.68, 1.14, 1.62, 2.56, 5.72, 11.12, 21.82, 54.89]


@pytest.mark.parametrize("rung", ["4", "2", "1", "0.5", "0.2", "0.1", "0.05", "0.02"])
def test_each_rung_has_an_id(rung):
    name, plain = f"nnm_gym:WeakDoublePendulum-{rung}Nm-v0", make(torque_limit=float(rung))
    assert gym.make(name).unwrapped.task == plain.unwrapped.task
    assert gym.make(name).spec.max_episode_steps == plain.spec.max_episode_steps
    assert gym.make_vec(name, 2).get_attr("task")[1] == plain.unwrapped.task


def test_the_best_published_row_scores_about_100_and_the_reference_times_are_the_records_of_0_5_0():
    results = benchmark.run("ladder", published=True, workers=1)
    assert all(cell.published for cell in results.cells)
    assert 95 < max(scores.mean() for scores in results.scores().values()) < 101
    for rung, time in REFERENCE_TIMES.items():
        cells = [x for x in results.cells if x.condition.task.torque_limit[0] == rung]
        older = [x.swing_up_time.value for x in cells if x.controller != "world-model"]
        assert min(older) == pytest.approx(time)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"backend": "numba", "seeds": 1}, "numba back end"),
        ({"time_limit": 5, "seeds": 1}, "other conditions"),
        ({"seeds": 2}, "episodes|seeds"),
    ],
)
def test_a_row_has_no_score_on_other_conditions_and_says_why(options, words):
    results = ladder({"mine": {4: seed_file(4), 2: seed_file(2)}}, **options)
    with pytest.raises(ValueError, match=f"no score.*({words})"):
        results.score("mine")
    assert results.scores() == {}


def test_a_row_that_left_out_a_rung_of_its_agents_has_no_score():
    write("results", {4: 1})
    with pytest.raises(ValueError, match="has not finished the rungs of 2 N·m"):
        benchmark.Results("results").score("mine")


def test_a_pattern_gives_each_limit_its_own_agents(cli):
    for limit, seed in ((4, 0), (4, 1), (2, 0)):
        Path(f"runs/{limit}/{seed}").mkdir(parents=True)
        shutil.copyfile(seed_file(limit, seed), f"runs/{limit}/{seed}/last.npz")
    flags = "--agent runs/{limit}/* --name mine --workers 1 --out results"
    cli(f"benchmark --suite ladder -c none --seeds 1 {flags}")
    before = episodes("results")
    ladder({"mine": {4: [seed_file(4), seed_file(4, 1)], 2: seed_file(2)}}, seeds=1, out="results")
    assert episodes("results") == before and len(before) == 3
    assert [cell.successes for cell in benchmark.Results("results").cells] == [2, 1]


@pytest.mark.parametrize(
    ("agent", "words"),
    [("runs/{limit}/*.zip", "match"), ({0.3: seed_file(0.3)}, "rung of the ladder '0.3'")],
)
def test_bad_agents_are_refused_before_anything_runs(agent, words):
    with pytest.raises(ValueError, match=words):
        ladder({"mine": agent}, out="results")
    assert not Path("results/episodes.jsonl").exists()


@pytest.mark.parametrize(
    ("agents", "spread", "duds", "failures"),
    [(1, 0, 0, 0.05), (1, 0, 0, 0.5), (5, 0.2, 0, 0), (3, 0.1, 0, 0.1), (5, 0.1, 0.2, 0.05)],
)
def test_the_scores_interval_covers_the_truth(agents, spread, duds, failures):
    """Training seeds differ in speed on all rungs alike, and some never learn a rung."""
    random, covered = np.random.default_rng(0), 0
    truth = 3 * 50 * (1 - duds) * (1 - failures) / 8
    for _ in range(1000):
        skills = 1 + spread * random.normal(size=(agents, 1))
        points = 50 * skills * random.uniform(0.8, 1.2, (3, agents, 20))
        points *= random.random(points.shape) > failures
        points *= random.random((3, agents, 1)) > duds
        score = mean_points(list(points), 8)
        covered += score.low <= truth <= score.high
    assert covered >= 935


def test_from_anywhere_the_worse_half_counts_so_that_no_lucky_start_can():
    def score(*agents):
        return Standing("a", None, {4: list(agents)}, {}, {}, "ladder-anywhere").score().value

    record, slow, lucky = [0.68] * 10, [1.36] * 10, [0.02] * 10
    assert score(record + record) == score(lucky + record) == pytest.approx(100 / 8)
    assert score(lucky + [np.inf] * 10) == 0
    assert score(lucky + slow[:5] + [np.inf] * 5, record + record) == pytest.approx(62.5 / 8)


def test_the_published_scores_from_anywhere_follow_from_their_episodes():
    results = benchmark.run("ladder-anywhere", published=True, workers=1)
    assert all(x.published and x.condition.task.start == "anywhere" for x in results.cells)
    points = np.zeros((5, 8, 20))
    for x in results.episodes():
        if x["controller"] == "ppo-curriculum":
            rung = list(REFERENCE_TIMES).index(limit := x["shoulder_limit"])
            points[x["agent"], rung, x["seed"]] = 100 * REFERENCE_TIMES[limit] / x["swing_up_time"]
    expected = np.sort(points)[..., :10].mean(axis=2)
    assert results.scores()["ppo-curriculum"] == pytest.approx(expected)
    assert results.score("ppo-curriculum").value == pytest.approx(expected.mean())
    with pytest.raises(ValueError, match="no score from hanging"):
        results.score("mpc", "ladder")


def test_a_folder_of_both_ladders_keeps_them_apart_and_enters_the_first(cli):
    write("results", {4: 1}, rungs=[4])
    first = benchmark.Results("results").score("mine")
    results = benchmark.run(
        "ladder-anywhere", controllers=["fvi"], published=True, workers=1, out="results"
    )
    assert results.score("mine", "ladder") == first and list(results.scores()) == ["fvi"]
    cli("enter results --row mine --division dense --description Tuned --out mine.yml")
    assert f"score: {first.value:.2f}" in Path("mine.yml").read_text()


@pytest.mark.parametrize(
    ("rungs", "agents", "failures"),
    [(1, 1, 0.03), (1, 1, 0.3), (1, 1, 0.45), (1, 1, 0.6), (8, 1, 0), (6, 5, 0.05), (6, 5, 0.4)],
)
def test_the_interval_from_anywhere_covers_the_expected_score(rungs, agents, failures):
    """All rungs and agents share the luck of each start, which has a long tail."""
    random, trials = np.random.default_rng(0), 500
    shape = trials, rungs, agents, 20
    luck, skill = random.normal(size=(trials, 1, 1, 20)), random.normal(size=(trials, 1, agents, 1))
    points = 70 * np.exp(0.5 * luck + 0.2 * random.normal(size=shape) + 0.1 * skill * (agents > 1))
    points *= random.random(shape) > failures
    truth = np.sort(points)[..., :10].mean() * rungs / 8
    scores = [mean_points(list(map(worse_half, each)), 8, weight=2) for each in points]
    assert np.mean([low <= truth <= high for _, low, high in scores]) >= 0.93


def test_the_published_scores_fit_one_screen(cli):
    lines = cli("benchmark --suite ladder --published --workers 1").out.splitlines()
    assert len(lines) <= 35 and max(map(len, lines)) <= 100
    (stock,) = (line.split() for line in lines if line.startswith("sac-stock"))
    assert stock[1] == stock[4] == stock[5] == "1.8"  # it is within both budgets
    assert sum("(model-aided)" in line for line in lines) == 2


@pytest.mark.figures
def test_figures_show_eight_rows_in_their_own_colours_with_the_motors_weakening_to_the_right():
    results, colours = benchmark.Results(folder.published()), {}
    rows = list(results.settings.rows)
    for name, asked in (("ladder", None), ("times", None), ("experience", None), ("ladder", rows)):
        figure = results.plot(name, asked)
        (legend,), (axes,) = figure.legends, figure.axes
        labels = [text.get_text().partition(":")[0] for text in legend.get_texts()]
        drawn = len([label for label in labels if "floor" not in label])
        assert drawn == len(rows) if asked else 6 <= drawn <= 8
        assert axes.xaxis_inverted() == (name != "experience")
        for label, line in zip(labels, legend.get_lines(), strict=True):
            assert colours.setdefault(label, line.get_color()) == line.get_color()
    alone = benchmark.run("ladder", controllers=["ppo-stock"], published=True, workers=1)
    line = alone.plot("experience").axes[0].lines[0]
    assert line.get_color() == colours["ppo-stock"]
    assert line.get_xydata().tolist() == [[1.015808, alone.score("ppo-stock").value]]


def test_a_report_merges_folders_and_picks_rows_without_running(cli, mine):
    shutil.copytree(DATA / "v5" / "results", "theirs")
    for path in Path("theirs").iterdir():
        path.write_text(path.read_text().replace('"mine"', '"theirs"'))
    before = episodes(mine)
    printed = cli(f"report {mine} theirs --rows mine,theirs --versus theirs --out paper").out
    assert f"{benchmark.Results('theirs').score('theirs').value:.1f}" in printed
    assert "min-time" not in printed and "theirs" in Path("paper/summary.tex").read_text()
    assert episodes(mine) == before


def test_a_report_keeps_two_agents_of_one_name_apart(cli, mine):
    ladder({"mine": {4: seed_file(4, 2)}}, seeds=1, out="other")
    assert "mine (other)" in cli(f"report {mine} other").out


def test_a_report_names_the_difference_between_folders(cli, mine):
    ladder({"theirs": {4: seed_file(4)}}, seeds=1, frame_skip=10, out="theirs")
    assert "frame_skip" in cli(f"report {mine} theirs", code=2).err


def test_a_merged_row_has_the_rungs_of_every_folder(cli, mine):
    write("strong", {4: 2}, rungs=[4])
    write("weak", {2: 1}, rungs=[2])
    score = benchmark.Results(mine).score("mine")
    for folders in (f"{mine} strong", f"strong {mine}", "strong weak", "weak strong"):
        assert "{:.1f} [{:.1f}, {:.1f}]".format(*score) in cli(f"report {folders} --rows mine").out
        cli(f"enter {folders} --row mine --division dense --description Tuned --out mine.yml")
        assert f"score: {score.value:.2f}" in Path("mine.yml").read_text()


def test_a_row_takes_the_agents_of_further_rungs():
    for limit in (4, 2):
        results = ladder({"mine": {limit: seed_file(limit)}}, seeds=1, out="results")
    assert [cell.condition.task.torque_limit[0] for cell in results.cells] == [4, 2]


def test_a_copied_agent_is_pointed_out():
    shutil.copyfile(seed_file(4), "backup.npz")
    results = ladder({"mine": {4: [seed_file(4), "backup.npz"]}}, seeds=1)
    assert "mine: has the same agent more than once" in str(results)


@pytest.mark.figures
def test_a_rung_without_an_agent_is_not_drawn_as_a_failure(mine):
    (axes,) = benchmark.Results(mine).plot("ladder").axes
    assert sorted(len(line.get_xdata()) for line in axes.lines) == [2, 8]
    assert len(axes.get_xticks()) == 8


def test_a_missing_agent_does_not_hide_another_reason_for_a_missing_cell():
    agents = {"mine": {4: seed_file(4), 2: controllers.make("energy", make(torque_limit=1))}}
    options = {"torque_limits": [4, 2, 1], "seeds": 1, "time_limit": 3, "workers": 1}
    results = benchmark.run("standard", controllers=[], agents=agents, **options)
    assert "set up for another torque limit" in str(results)
