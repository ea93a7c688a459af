import importlib
import shutil

import pytest
from helpers import ROOT

from nnm_gym import assets


@pytest.mark.parametrize(("agent", "published"), [("fvi-0.5", 3.05), ("ppo-0.5", 3.80)])
def test_a_shipped_agent_scores_as_published(agent, published, tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "scripts")
    holdout = importlib.import_module("holdout")
    monkeypatch.setattr(holdout, "EPISODES", 5)
    shutil.copyfile(assets.FOLDER / f"{agent}.npz", tmp_path / "agent.npz")
    score = holdout.score(tmp_path)
    assert score.success == 100
    assert score.time == pytest.approx(published, rel=0.05)
