import shutil

import pytest
from helpers import ROOT


@pytest.fixture(autouse=True)
def as_in_a_clone(own_folders, tmp_path, monkeypatch):
    """On one core, since these runs are over sooner than workers would start."""
    monkeypatch.setenv("LOKY_MAX_CPU_COUNT", "1")
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
