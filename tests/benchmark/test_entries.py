"""The leaderboard's entries, and the check that a pull request must pass."""

import math
import shutil
from html.parser import HTMLParser
from pathlib import Path

import pytest
from helpers import DATA, ROOT
from hypothesis import assume, given
from hypothesis import strategies as st

from nnm_gym import benchmark
from nnm_gym.benchmark.entries import entry_text, read_entries
from nnm_gym.benchmark.ladder import Standing
from nnm_gym.benchmark.report import html_leaderboard, tables

SAMPLE = DATA / "v2" / "entry.yml"


def test_our_entries_hold_the_published_episodes():
    results = benchmark.run("ladder", published=True, workers=1)
    ours = [x.standing for x in read_entries([ROOT / "leaderboard"]) if x.is_ours]
    assert {x.name: x.score() for x in ours} == {x: results.score(x) for x in results.scores()}


def test_an_entry_is_written_from_a_folder_and_is_listed_as_self_reported(cli):
    flags = "--row mine --description Tuned --out board/mine.yml"
    assert "model" in cli(f"enter {DATA}/v5/results {flags} --division any", code=2).err
    cli(f"enter {DATA}/v5/results {flags} --division dense")
    assert read_entries([Path("board")]) == read_entries([SAMPLE])
    assert "self-reported" in cli("leaderboard board").out


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("score: ", "score: 1", "its episodes give"),
        ("backend: mujoco", "backend: numba", "backend is numba"),
        ("name: mine", "name: MPC", "belongs to a baseline"),
        ("name: mine", "name: mine\nname: yours", "name"),
        ("division: dense", "division: best", "division"),
        ("  4:", "  3:", "3 is no rung"),
        ("env_steps", "steps", "steps"),
        ("env_steps: 40058880", "env_steps: 40.058", "env_steps"),
        ("    env_steps: 40058880\n", "", "needs env_steps"),
        ("rungs:", "rungs:\n  4.0: {swing_up_times: [[1]]}", "twice"),
        ("Tuned", '"\\e[2J"', "plain text"),
        ("- [", "- [1.0, ", "20 swing-up times"),
        ("format_version: 2", "format_version: 3", "newer"),
        ("mean_return: ", "mean_return: 1", "a return over 1000"),
        ('link: ""', "link: javascript:go()", "web address"),
        ("rungs:", "rungs: [", "line"),
    ],
)
def test_a_damaged_entry_gets_one_line_that_names_the_cause(cli, old, new, words):
    assert old in SAMPLE.read_text()
    Path("entry.yml").write_text(SAMPLE.read_text().replace(old, new, 1))
    (line,) = cli("leaderboard entry.yml", code=2).err.splitlines()
    assert "entry.yml" in line and words in line


@pytest.mark.parametrize("time", ["0.02", "1.013", "19.0"])
def test_a_time_that_the_env_cannot_give_is_refused(cli, time):
    head, _, rest = SAMPLE.read_text().partition("- [")
    Path("entry.yml").write_text(f"{head}- [{time},{rest.partition(',')[2]}")
    assert "no episode at 4 N·m can" in cli("leaderboard entry.yml", code=2).err


def test_each_board_counts_its_rungs_and_the_return_ranks_rows_that_fail():
    (sample,) = read_entries([SAMPLE])
    fails, entries = [[math.inf] * 20], []
    for name, reward, steps in (("worse", 40, 102_000), ("better", 80, 50), ("slow", 90, 102_001)):
        row = Standing(name, sample.standing.division, {4: fails}, {4: steps}, {4: reward})
        Path("entry.yml").write_text(entry_text(row, "Fails", "", sample.versions))
        entries += read_entries([Path("entry.yml")])
    _, million, small = ([row[0] for row in x.rows[1:]] for x in tables.leaderboard(entries))
    assert (million, small) == (["slow", "better", "worse"], ["better", "worse"])
    assert entries[1].standing.mean_return() == 100 * 80 / 1000 / 8


def test_our_own_entry_of_the_first_format_still_opens():
    lines = (ROOT / "leaderboard/run-by-us/sac-stock.yml").read_text().splitlines(keepends=True)
    kept = [line for line in lines[1:] if "mean_return" not in line]
    Path("old.yml").write_text("".join(["format_version: 1\n", *kept]))
    assert read_entries([Path("old.yml")])[0].is_ours


def test_two_entries_cannot_share_a_name(cli):
    for name in ("a.yml", "b.yml"):
        shutil.copyfile(SAMPLE, name)
    assert "another entry is named" in cli("leaderboard a.yml b.yml", code=2).err


def enter(cli, flags, code=0):
    command = f"enter {DATA}/v5/results --row mine --division dense --description Tuned"
    return cli(f"{command} {flags}", code=code)


@pytest.mark.parametrize(
    ("stated", "written"), [("5e7", 50_000_000), ("4=6e7", 60_000_000), ("4e7", 40_058_880)]
)
def test_stated_env_steps_can_raise_those_that_the_files_record(cli, stated, written):
    printed = enter(cli, f"--env-steps {stated} --out mine.yml").out
    (entry,) = read_entries([Path("mine.yml")])
    assert entry.standing.env_steps == {4: written} and f"{written:,}" in printed


@pytest.mark.parametrize(
    ("stated", "words"),
    [("1000", "40,058,880"), ("2=5e7", "no agent"), ("many", "RUNG=STEPS"), ("nan", "RUNG=STEPS")],
)
def test_env_steps_that_cannot_be_true_are_refused(cli, stated, words):
    assert words in enter(cli, f"--env-steps {stated} --out mine.yml", code=2).err


@pytest.mark.parametrize("text", [SAMPLE.read_text().replace("mine", "theirs"), "name: mine\n"])
def test_only_an_entry_of_the_same_row_is_replaced(cli, text):
    Path("theirs.yml").write_text(text)
    assert "theirs.yml exists" in enter(cli, "--out theirs.yml", code=2).err
    assert Path("theirs.yml").read_text() == text
    for _ in range(2):
        enter(cli, "--out mine.yml")


@given(st.text(max_size=30) | st.text("’“”'\"#:{}[]&*!|>%@`-?, 1e\u200d\xa0\n", max_size=8))
def test_whatever_is_written_reads_back_the_same(text):
    (sample,) = read_entries([SAMPLE])
    try:
        written = entry_text(sample.standing, text, "https://a.org/?b=’#c", sample.versions)
    except ValueError as error:
        assume("description" not in str(error))
        raise
    Path("any.yml").write_text(written, "utf-8")
    (entry,) = read_entries([Path("any.yml")])
    assert (entry.description, entry.link) == (" ".join(text.split()), "https://a.org/?b=’#c")


def test_an_entry_that_windows_saved_keeps_its_text():
    Path("a.yml").write_text(SAMPLE.read_text().replace("Tuned", "Müller’s “best”"), "cp1252")
    assert read_entries([Path("a.yml")])[0].description == "Müller’s “best”"


def test_only_our_own_episodes_pass_for_run_by_us_wherever_they_lie(cli):
    Path("run-by-us").mkdir()
    shutil.copyfile(SAMPLE, "run-by-us/mine.yml")
    assert "run by us" not in cli("leaderboard run-by-us").out
    ours = (ROOT / "leaderboard/run-by-us/sac-stock.yml").read_text()
    Path("run-by-us/sac-stock.yml").write_text(ours.replace("steps: 100000", "steps: 1000"))
    assert "belongs to a baseline" in cli("leaderboard run-by-us", code=2).err


def test_an_entrys_text_stays_text_on_the_site():
    name, text = "<img src=x onerror=go()>", "[a](javascript:go()) lr<1e-3 & <script>{{ 1 }}"
    (sample,) = read_entries([SAMPLE])
    changes = {"name": name, "description": text, "link": "https://a.org/'onclick='go()"}
    tags, texts, parser = [], [], HTMLParser()
    parser.handle_starttag = lambda tag, attributes: tags.append((tag, dict(attributes)))
    parser.handle_data = texts.append
    parser.feed(html_leaderboard([sample.model_copy(update=changes)]))
    assert not {"img", "script"} & dict(tags).keys()
    assert [x["href"] for tag, x in tags if tag == "a"] == [changes["link"]]
    assert texts.count(name) == 4 and text in "".join(texts)
