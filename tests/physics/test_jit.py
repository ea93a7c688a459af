import gc
import shutil
import subprocess
import sys
from pathlib import Path

import numba
from helpers import ROOT, source_folder

from nnm_gym.physics import dynamics, jit

LAW = """
from nnm_gym.physics import gain
from nnm_gym.physics.jit import compiled

@compiled
def law(x): return gain.scaled(x)
"""


def test_code_is_compiled_once_and_again_after_an_edit_of_another_file(monkeypatch):
    ignored = shutil.ignore_patterns("__pycache__", "assets", "controllers")
    shutil.copytree(ROOT / "nnm_gym", "nnm_gym", ignore=ignored)
    Path("nnm_gym/__init__.py").write_text("")
    Path("nnm_gym/physics/law.py").write_text(LAW)
    monkeypatch.setenv("NUMBA_CACHE_DIR", "compiled")

    def run(gain):
        Path("nnm_gym/physics/gain.py").write_text(f"GAIN = {gain}\ndef scaled(x): return GAIN * x")
        command = [sys.executable, "-Bc", "from nnm_gym.physics.law import law; print(law(1))"]
        done = subprocess.run(command, capture_output=True, text=True, check=True)
        return int(done.stdout), done.stderr.count("is compiling")

    assert [run(2), run(2), run(3)] == [(2, 1), (2, 0), (3, 1)]


def test_all_compiled_code_is_in_the_folders_that_are_hashed():
    folders = {path.parent.name for path in ROOT.glob("nnm_gym/*/__init__.py")} | {"controllers"}
    with_compiled_code = {
        folder
        for folder in folders
        for path in source_folder(folder).rglob("*.py")
        if b"physics.jit import" in path.read_bytes()
    }
    assert with_compiled_code == set(jit.FOLDERS.split())


def test_the_garbage_collector_runs_again_after_compiling():
    assert numba.njit(dynamics.quick_wrap)(1.0) == 1 and gc.isenabled()
