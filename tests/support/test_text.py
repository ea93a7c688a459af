"""Text, YAML and tables, as people save them."""

from pathlib import Path

import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from nnm_gym.support.spreadsheets import Sheet
from nnm_gym.support.text import read_text, read_yaml, yaml_text


def saved(text, encoding="utf-8"):
    Path("file").write_bytes(text.encode(encoding))
    return Path("file")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize("text", ["", "é", "Müller’s N·m\n# coding: cp1252\n", "°×§¶¤" * 9])
def test_an_encoding_gives_the_same_text(text, encoding):
    assert read_text(saved(text.replace("\n", "\r\n"), encoding), 1000) == text


@settings(derandomize=True, max_examples=40, database=None, deadline=None)
@given(st.text() | st.text(" \t\n\r\xa0\x85\u2028\ufeff\u200b\x1a’“'\"#:,?-[{\\é1e."))
@example("PPO: Schulman’s “method”")
@example("1e3")
@example("?0")
def test_any_text_comes_back_from_yaml_as_it_was(text):
    fields = {"z": text, "list": [text, text], "a": {"b": text}}
    assert list(read_yaml(saved(yaml_text(fields))).items()) == list(fields.items())


ALIASES = "a0: &a0 [1, 1]\n" + "".join(f"a{k + 1}: &a{k + 1} [*a{k}, *a{k}]\n" for k in range(50))


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("a: 1\na: 2", "line 2: .*duplicate key"),
        ("a: 1\nA: 2", "repeated key 'a'"),
        ("a: " + "[" * 5000, "depth"),
        ("[[a]]: 1", "not YAML"),
        (ALIASES, "over 100000 values"),
        ("#" * 200_001, "over 0.2 MB"),
        ("a: \x07", "not YAML"),
        ("PK\3\4\0\0", "not a text file"),
        ("- 1", "key: value"),
    ],
    ids=range(9),
)
def test_bad_yaml_is_refused_in_one_line(text, cause):
    with pytest.raises(ValueError, match=cause) as error:
        read_yaml(saved(text))
    assert "\n" not in str(error.value)


@pytest.mark.parametrize(
    "text",
    [
        "a,b\n0.5,1234\n",
        'Run 7, a\n\nA,B,\n,,\n0.5,"1,234"\n',
        "sep=;\na ; b\n0,5;1.234\n# the end\n",
        "a\tb\r\n0,50\t1\xa0234,0\r\na\tb\r\n",
        "# a  b\n 5e-1  1234",
    ],
)
def test_a_table_gives_the_same_numbers_in_any_form(text):
    sheet = Sheet(saved(text), lambda titles: len({"a", "b"} & {x.lower() for x in titles}))
    assert [[sheet.number(x, grouped=True) for x in row[:2]] for _, row in sheet] == [[0.5, 1234]]
