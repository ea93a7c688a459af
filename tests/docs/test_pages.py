import importlib
import inspect
import re
from pathlib import Path

import pytest
from helpers import ROOT, assert_it_acted, make

from nnm_gym import benchmark

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
MODULES = re.findall(r"^::: ([a-z_.]+)$", "".join(x.read_text("utf-8") for x in PAGES), re.M)


def text_of(page):
    return page.read_text(encoding="utf-8")


@pytest.mark.figures
@pytest.mark.parametrize(
    "page", [p for p in PAGES if re.search("```(python|sh)", text_of(p))], ids=lambda p: p.name
)
def test_the_code_and_the_commands_on_a_page_run(page, run, short_episodes, low_chain_modes):
    patterns = re.findall(r"--agent '?([\w/{}*]*model\.zip)", text_of(page))
    for pattern in [] if page.name == "ladder.md" else patterns:  # that page trains its own
        path = Path(pattern.format(limit=0.5).replace("*", "0"))
        path.parent.mkdir(parents=True, exist_ok=True)
        importlib.import_module("stable_baselines3").PPO("MlpPolicy", make()).save(path)
    printed = run(page)
    if page.name == "README.md":
        assert re.search(r"^True 13\.", printed, re.M) and Path("run.mp4").exists()
    if page.name == "ladder.md":
        assert re.search(r"^\| mine \| 0\.0 \[", text_of(Path("paper/summary.md")), re.M)
        assert "by an error" not in printed
        assert Path("results/figures/ladder.pdf").exists() and "self-reported" in printed
    if page.name == "hardware.md":
        assert re.search(r"^[45]\.\d+ None$", printed, re.M) and Path("better-rig.yml").exists()
    if page.name == "modes.md":
        assert "mode 2: period" in printed and Path("cart.mp4").exists()
        assert "a chain of 3 links" in " ".join(printed.split()) and "by an error" not in printed
    if page.name == "own-controller.md":
        assert_it_acted(text_of(Path("pump/summary.md")), "pump")
    if page.name == "benchmark.md":
        assert_it_acted(printed, "pump")
        assert_it_acted(printed, "late")
    if page.name == "ecosystem.md":
        assert float(re.findall(r"\((\d+\.\d+)\)", printed)[0]) > 700  # the return of a swing-up
        assert_it_acted(printed, "clone")
        (run,) = Path().glob("logs/ppo/*")
        results = benchmark.run(controllers=[], agents={"zoo": run}, time_limit=1, workers=1)
        assert [cell.costs["effort"] > 0 for cell in results.cells] == [True] * 3


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_links_lead_somewhere_and_no_table_is_missing(page):
    for target in re.findall(r'(?:\]\(|src=")(?!http)([^)"#]+)', text_of(page)):
        assert (page.parent / target).exists()
    assert not re.search(r"-->\n<!-- /", text_of(page))


def test_the_functions_that_the_method_page_names_are_in_the_files_that_it_links_to():
    text = text_of(ROOT / "docs" / "method.md")
    code = "".join(text_of(ROOT / x) for x in re.findall(r"\(\.\./(\S+\.py)\)", text))
    names = re.findall(r"`(\w+_(?:torque|state|stage|headroom))`", text)
    assert len(names) >= 7 and all(f"def {name}(" in code for name in names)


@pytest.mark.parametrize("name", MODULES)
def test_each_public_name_documents_its_arguments(name):
    module = importlib.import_module(name)
    for thing in filter(callable, (getattr(module, each) for each in module.__all__)):
        docstring = inspect.getdoc(thing)
        if isinstance(thing, type) and issubclass(thing, Exception):
            continue
        arguments = {x for x in inspect.signature(thing).parameters if x[0] != "_"} - {
            "args",
            "kwargs",
        }
        assert docstring and not [x for x in arguments if not re.search(rf"\b{x}\b", docstring)]
