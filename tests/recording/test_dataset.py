from pathlib import Path

import numpy as np
import pytest


def test_a_collected_dataset_replays_in_its_recovered_env(cli):
    minari = pytest.importorskip("minari")
    command = "collect min-time --episodes 2 --time-limit 1 --action-noise 0.1 --dataset lab/b-v0"
    cli(command)
    dataset = minari.load_dataset("lab/b-v0")
    env, episode = dataset.recover_environment(), dataset[1]
    replayed = [env.reset(seed=10_001)[0], *(env.step(action)[0] for action in episode.actions)]
    assert (dataset.total_episodes, dataset.total_steps) == (2, 100)
    assert (episode.observations == replayed).all()
    assert episode.infos["energy"][-1] > 0.7  # which noise alone would never put in
    assert list(minari.list_local_datasets()) == ["lab/b-v0"]
    returns = np.array([0, episode.rewards.sum(), 50])  # at rest, of pumping, and upright
    still, pumping, upright = minari.get_normalized_score(dataset, returns)
    assert -0.001 < still < 0 < pumping < 0.01 and upright == 1
    assert "exists already" in cli(command, code=2).err


def test_an_interrupted_collection_leaves_no_dataset(cli, monkeypatch):
    minari = pytest.importorskip("minari")

    def interrupted(*arguments, **options):
        raise OSError("the disk is full")

    monkeypatch.setattr("nnm_gym.recording.dataset.run_episode", interrupted)
    cli("collect zero --episodes 1 --time-limit 0.1 --dataset b-v0", code=2)
    assert not minari.list_local_datasets()


def test_a_strangers_folder_at_the_datasets_place_stays(cli):
    pytest.importorskip("minari")
    (notes := Path("datasets/b-v0/notes.txt")).parent.mkdir(parents=True)
    notes.write_text("mine")
    assert "exists already" in cli("collect zero --dataset b-v0", code=2).err
    assert notes.read_text() == "mine"
