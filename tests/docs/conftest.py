import shutil
import sys
from functools import partial
from itertools import islice

import pytest
from helpers import ROOT
from manual import run_file

from nnm_gym import Pendulum, controllers
from nnm_gym.benchmark import jobs
from nnm_gym.benchmark.report import figures
from nnm_gym.modes import store
from nnm_gym.plots.modes import FIGURES


@pytest.fixture(autouse=True)
def as_in_a_clone(own_folders, tmp_path, monkeypatch):
    """On one core, since these runs are over sooner than workers would start."""
    monkeypatch.setenv("LOKY_MAX_CPU_COUNT", "1")
    shutil.copytree(ROOT / "examples", tmp_path / "examples")


@pytest.fixture
def short_episodes(monkeypatch):
    """A benchmark plays ten steps of each episode, even where a score rules out a time limit."""
    for play in (jobs.run_episode, jobs.run_batch):
        monkeypatch.setattr(jobs, play.__name__, partial(play, steps=10))


@pytest.fixture
def run(capsys, monkeypatch, tmp_path):
    """Runs a page or an example, and gives what it printed. What it registers is then forgotten.

    Of what other tests cover, only the first of each set of figures is drawn, and the shipped modes
    are not rebuilt.
    """
    monkeypatch.setattr(controllers, "_registered", {})
    monkeypatch.setattr(sys, "argv", [])
    monkeypatch.setattr(sys, "path", sys.path.copy())
    for name in list(FIGURES)[1:]:
        monkeypatch.delitem(FIGURES, name)
    every_figure, rebuild = figures.figures, store.rebuild
    monkeypatch.setattr(figures, "figures", lambda *x: islice(every_figure(*x), 1))
    shipped = [store.load(1), store.load(2)], []
    monkeypatch.setattr(store, "rebuild", lambda x: shipped if x == Pendulum() else rebuild(x))

    def run_and_read(path):
        run_file(path)
        return capsys.readouterr().out

    yield run_and_read
    for example in (tmp_path / "examples").glob("*.py"):
        sys.modules.pop(example.stem, None)
