import functools
import gc
import os
import runpy
import sys
from types import SimpleNamespace

for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
    os.environ.setdefault(variable, "1")
# XLA's newer code generator takes twice as long to compile, which is most of a JAX test's time.
os.environ.setdefault("XLA_FLAGS", "--xla_cpu_use_fusion_emitters=false")
# Imports and Numba's compiler make millions of objects, which the collector would keep walking.
gc.set_threshold(100_000)

import pytest  # noqa: E402
from hypothesis import settings  # noqa: E402

from nnm_gym.cli import main  # noqa: E402

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=30, database=None)
settings.load_profile("seeded")


def pytest_collection_finish():
    gc.freeze()


@pytest.fixture(autouse=True)
def own_folders(tmp_path, monkeypatch):
    """Each test works in its own folder, and never touches the user's cache or datasets."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("NNM_GYM_CACHE", str(tmp_path / "cache"))
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path / "datasets"))


@pytest.fixture(autouse=True)
def no_figures(request, monkeypatch):
    """Drawing a benchmark's figures takes longer than most of these runs."""
    if not request.node.get_closest_marker("figures"):
        monkeypatch.setattr("nnm_gym.benchmark.report.figures.figures", lambda *given: [])


@pytest.fixture
def low_chain_modes(monkeypatch):
    """A chain's modes end at 0.05 J, and so take a second. Its controller is not told."""
    from nnm_gym import modes
    from nnm_gym.physics.chain import Chain
    from nnm_gym.physics.model import chain_model

    load = modes.load

    @functools.cache
    def low(mode, chain):
        manifold = modes.compute(chain_model(chain.links), mode, max_energy=0.05)
        manifold.top_energy = chain.max_energy
        return manifold

    def either(mode, pendulum=None):
        return (low if isinstance(pendulum, Chain) else load)(mode, pendulum)

    monkeypatch.setattr(modes, "load", either)


@pytest.fixture
def cli(capsys):
    """Runs a command line, checks its exit code, and gives what it printed."""

    def run(line, *more, code=0):
        got = main([*line.split(), *map(str, more)])
        out, err = capsys.readouterr()
        assert got == code, out + err
        return SimpleNamespace(out=out, err=err)

    return run


@pytest.fixture
def script(capsys, monkeypatch):
    """Runs a file, or a module by its name, as the main program, and gives its output.

    It spares importing PyTorch anew. One that forks or sets `jax.config` needs `helpers.python`.
    """

    def run(target, *arguments):
        monkeypatch.setattr(sys, "argv", [str(each) for each in (target, *arguments)])
        capsys.readouterr()
        runner = runpy.run_module if isinstance(target, str) else runpy.run_path
        runner(str(target), run_name="__main__")
        return capsys.readouterr().out

    return run
