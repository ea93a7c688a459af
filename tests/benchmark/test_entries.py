"""The leaderboard's entries, and the check that a pull request must pass."""

import shutil
from pathlib import Path

import pytest
from helpers import DATA, ROOT

from nnm_gym import benchmark
from nnm_gym.benchmark.entries import read_entries

SAMPLE = DATA / "v1" / "entry.yml"


def test_our_entries_hold_the_published_episodes():
    results = benchmark.run("ladder", published=True, workers=1)
    ours = [x.standing for x in read_entries([ROOT / "leaderboard"]) if x.is_ours]
    assert {x.name: x.score() for x in ours} == {x: results.score(x) for x in results.scores()}


def test_an_entry_is_written_from_a_folder_and_is_listed_as_self_reported(cli):
    flags = "--row mine --description Tuned --out board/mine.yml"
    assert "model" in cli(f"enter {DATA}/v5/results {flags} --division any", code=2).err
    cli(f"enter {DATA}/v5/results {flags} --division dense")
    assert Path("board/mine.yml").read_text() == SAMPLE.read_text()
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
        ("- [", "- [1.0, ", "20 swing-up times"),
        ("format_version: 1", "format_version: 2", "newer"),
        ("link: ''", "link: javascript:go()", "web address"),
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


def test_the_entry_of_another_row_is_not_overwritten(cli):
    text = SAMPLE.read_text().replace("name: mine", "name: theirs")
    Path("theirs.yml").write_text(text)
    assert "'theirs'" in enter(cli, "--out theirs.yml", code=2).err
    assert Path("theirs.yml").read_text() == text
