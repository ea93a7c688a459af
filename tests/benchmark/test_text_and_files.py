"""Users' text stays text in every format, and no command harms a file that is not its own."""

import csv
import html
import io
import re
import shutil
from pathlib import Path

import pytest
from helpers import DATA
from hypothesis import example, given, settings
from hypothesis import strategies as st
from markdown_it import MarkdownIt

from nnm_gym import benchmark
from nnm_gym.benchmark.report import escape_markdown
from nnm_gym.support.table import Table

RUN = {"controllers": [], "torque_limits": [0.5], "seeds": 1, "time_limit": 0.1, "workers": 1}
NAMES = ["<b>=1+1,a_b&c", "=$x$|", "[1] λ 学 \\input"]
OUTPUTS = ["summary.csv", "summary.md", "summary.tex", "report.html", "figures/robustness.png"]


def test_a_name_stays_text_in_every_format(cli):
    results = benchmark.run(agents=dict.fromkeys(NAMES, lambda x: x[4:]), out="out", **RUN)
    read = {path.suffix: path.read_text("utf-8") for path in Path("out").glob("*.*")}
    names = [row["controller"] for row in csv.DictReader(read[".csv"].splitlines())]
    assert names == [NAMES[0], f"'{NAMES[1]}", NAMES[2]]
    pages = read[".html"], results._repr_html_(), MarkdownIt("js-default").render(read[".md"])
    for page in pages:
        assert "<b>" not in page and not re.search(r'(src|href)="(?!data:)', page)
        assert set(NAMES) <= set(map(html.unescape, re.findall("<td[^>]*>(.*?)</td>", page)))
    assert r"{\ensuremath{<}b\ensuremath{>}=1+1,a\_b\&c} &" in read[".tex"]
    assert re.search(r"\n\{\[1\] .*lambda.*U\+5B66.*\{\\textbackslash\}input\} &", read[".tex"])
    for printed in (str(results), cli("report out").out):
        assert all(name in printed for name in NAMES)


@settings(max_examples=200)
@given(st.text("a1 _*`~$<>&#[]()!|\\-+.:;{}=", min_size=1).map(str.strip).filter(bool))
@example("1. [a](javascript:go()) <img src=x> __b__ &amp;")
def test_markdown_shows_any_text_as_typed(text):
    page = MarkdownIt().enable("strikethrough").render(f"- {escape_markdown(text)}: x")
    (shown,) = re.fullmatch(r"<ul>\n<li>([^<]*): x</li>\n</ul>\n", page).groups()
    assert html.unescape(shown) == text


def test_a_terminal_shows_every_row_under_its_heading(capsys):
    Table("T", "", ["row", "delay, ms"], [["first"], ["a", "1.50"], ["second"], ["b", "2"]]).print()
    words = capsys.readouterr().out.replace("-", "").split()
    assert words == ["T", "row", "delay,", "ms", "first", "a", "1.50", "second", "b", "2"]


@pytest.mark.parametrize("encoding", ["cp1252", "ascii"])
def test_the_tables_print_in_any_encoding(encoding, monkeypatch):
    stream = io.TextIOWrapper(io.BytesIO(), encoding)
    monkeypatch.setattr("sys.stdout", stream)
    print(benchmark.Results(DATA / "v3" / "results"), flush=True)
    assert b"inf (0/2)" in stream.buffer.getvalue()


@pytest.mark.parametrize("name", [*OUTPUTS, "figures", "settings.json", "episodes.jsonl"])
def test_a_users_file_stops_a_command_before_it_writes(cli, name):
    path = Path("out", name)
    path.parent.mkdir(parents=True)
    path.write_text("{}")
    cli("benchmark -c zero --time-limit 0.1 --workers 1 --out out", code=2)
    if name != "episodes.jsonl":  # a report does not write that
        cli(f"report {DATA}/v5/results --out out", code=2)
    assert [x for x in Path("out").rglob("*") if x.is_file()] == [path]
    assert path.read_text() == "{}"


@pytest.mark.figures
def test_a_report_replaces_its_own_files_and_leaves_the_others(cli):
    cli(f"report {DATA}/v1/results --out paper")
    shutil.copyfile("paper/figures/times.png", "paper/figures/ladder.png")
    shutil.copyfile("paper/figures/times.png", "paper/figures/kept.png")
    cli(f"report {DATA}/v3/results --rows zero --out paper")
    assert {path.stem for path in Path("paper/figures").iterdir()} == {"kept", "trajectories"}
    assert "min-time" not in Path("paper/summary.tex").read_text("utf-8")
