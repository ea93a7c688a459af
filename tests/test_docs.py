import re

import imageio.v3 as imageio
import numpy as np
import pytest
from helpers import ROOT, python

from nnm_gym import benchmark

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
EXAMPLES = ROOT / "examples"


@pytest.fixture(autouse=True)
def on_one_core(monkeypatch):
    """These runs are over sooner than workers would start."""
    monkeypatch.setenv("LOKY_MAX_CPU_COUNT", "1")


def text_of(page):
    return page.read_text(encoding="utf-8")


@pytest.mark.parametrize(
    "page", [p for p in PAGES if "```python" in text_of(p)], ids=lambda p: p.name
)
def test_the_code_on_a_page_runs(page):
    printed = python("-c", "\n".join(re.findall(r"```python\n(.*?)```", text_of(page), re.DOTALL)))
    assert printed.startswith("True ") or page.name != "README.md"
    if page.name == "agents.md":
        assert_it_acted(printed, "pump")
        assert_it_acted(printed, "late")
    if page.name == "ecosystem.md":
        assert float(re.findall(r"\((\d+\.\d+)\)", printed)[0]) > 700  # the return of a swing-up


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere_and_no_table_is_missing(page):
    for target in re.findall(r'(?:\]\(|src=")(?!http)([^)"#]+)', text_of(page)):
        assert (page.parent / target).exists()
    assert not re.search(r"-->\n<!-- /", text_of(page))


def test_each_recipe_is_an_excerpt_of_its_example():
    """`scripts/libraries.py` runs the examples, each beside its library."""
    recipes = re.findall(
        r"examples/(\w+.py)\).*?:\n\n```py\n(.*?)```", text_of(ROOT / "docs/agents.md"), re.DOTALL
    )
    assert len(recipes) == 6
    assert all(code in text_of(EXAMPLES / name) for name, code in recipes)


def assert_it_acted(printed, row):
    """The row has a mean effort, as only episodes that ran to their end do, and none failed."""
    (details,) = re.findall(rf"^\| {row} \| hanging \|.*", printed, re.MULTILINE)
    assert float(details.split("|")[9]) > 0
    assert "by an error" not in printed


def test_train_model_free(cli, script):
    assert_it_acted(script(EXAMPLES / "train_model_free.py", 1000), "my ppo")
    assert "Wrote curves.pdf" in cli("curves curves.csv --out curves.pdf").out


def test_clone_from_dataset(cli, script):
    cli("collect nnm-mode2 --episodes 2 --time-limit 2 --dataset nnm-v0")
    assert_it_acted(script(EXAMPLES / "clone_from_dataset.py", "nnm-v0", 20), "clone")


def test_torque_curriculum(script):
    printed = script(EXAMPLES / "torque_curriculum.py", 100_000)
    assert "The limit is now (2.5, 2.5)" in printed
    assert_it_acted(printed, "curriculum")


def test_randomised_training(script):
    printed = script(EXAMPLES / "randomised_training.py", 1000)
    assert_it_acted(printed, "ppo, randomised")
    assert "was made for another pendulum" in printed


def test_other_library(script):
    printed = script(EXAMPLES / "other_library.py")
    assert_it_acted(printed, "by a function")
    rows = re.findall(r"^\| by a \w+ \| hanging (.*)\|.*\|$", printed, re.MULTILINE)
    assert len(rows) == 2 and rows[0] == rows[1]


def test_own_controller():
    assert len(text_of(EXAMPLES / "own_controller.py").splitlines()) < 40
    printed = python(EXAMPLES / "own_controller.py", LOKY_MAX_CPU_COUNT=None)  # its class travels
    assert re.search(r"\| pump \| .* \([56]/6\)", printed)


def test_mode_map(tmp_path):
    assert "mode 2: {'reaches upright" in python(EXAMPLES / "mode_map.py", "map.png", 1)
    colours = imageio.imread(tmp_path / "map.png")[..., :3].astype(int)
    assert (
        np.ptp(colours[: len(colours) * 3 // 4], axis=2) > 60
    ).sum() > 300  # marks above the legend


def test_rl_zoo(tmp_path, script):
    flags = "--algo ppo --env WeakDoublePendulum-v0 --gym-packages nnm_gym -n 64 --eval-freq -1"
    small = ["--hyperparams", "n_envs:2", "n_steps:32", "batch_size:64"]
    script("rl_zoo3.train", *flags.split(), "--conf-file", EXAMPLES / "rl_zoo.yml", *small)
    (run,) = tmp_path.glob("logs/ppo/*")
    results = benchmark.run(controllers=[], agents={"zoo": run}, time_limit=1, workers=1)
    assert not results.errors
    assert all(cell.costs["effort"] > 0 for cell in results.cells) and len(results.cells) == 3


def test_fit_parameters(cli):
    truth = EXAMPLES / "pendulum.yml"
    cli("run energy --time-limit 8 --csv run.csv --pendulum", truth)
    errors = re.findall(r"off by (.*)%", python(EXAMPLES / "fit_parameters.py", "run.csv", truth))
    assert len(errors) == 5 and max(map(float, errors)) < 1


def test_policy_by_gradients(script):
    printed = script(EXAMPLES / "policy_by_gradients.py")
    assert re.search(r"\| by gradients \| .* \((9|10)/10\)", printed)
    assert "| zero | ∞ (0/10)" in printed
