import importlib.util
import os
import shutil
import weakref
from pathlib import Path

import imageio.v3 as imageio
import imageio_ffmpeg
import numpy as np
import pytest
from helpers import ROOT, python

from nnm_gym.envs.rendering import Renderer

COMMANDS = ("benchmark", "run", "modes", "plan", "train", "curves", "collect")


@pytest.mark.parametrize("command", COMMANDS)
def test_each_help_has_an_example(cli, command):
    assert f"Example: nnm-gym {command}" in cli(f"{command} --help").out
    assert command in cli("").out


def test_run_writes_a_plot_a_video_and_a_trajectory(cli):
    files = "--plot a/run.png --video run.mp4 --csv run.csv"
    printed = cli(f"run nnm-mode2 --torque-limit 2 --time-limit 6 {files}")
    assert "nnm-mode2 at 2 N·m: success" in printed.out
    assert imageio.imread("a/run.png").std() > 10
    assert imageio_ffmpeg.count_frames_and_secs("run.mp4")[0] == 150
    header, *rows = Path("run.csv").read_text().splitlines()
    assert header == "time,pos_meas1,pos_meas2,vel_meas1,vel_meas2,tau_con1,tau_con2"
    table = np.loadtxt(rows, delimiter=",")
    assert (table[-1, 0], np.abs(table[:, 5:]).max()) == (6, 2)
    assert np.cos(table[-1, 1]) == pytest.approx(-1)


def test_a_video_lets_go_of_each_frame(cli, monkeypatch):
    frames, held, real = [], [], Renderer.render

    def render(*arguments):
        held.append(sum(frame() is not None for frame in frames))
        frames.append(weakref.ref(picture := real(*arguments)))
        return picture

    monkeypatch.setattr(Renderer, "render", render)
    cli("run zero --video run.mp4 --time-limit 1")
    assert imageio_ffmpeg.count_frames_and_secs("run.mp4")[0] == len(frames) == 25
    assert max(held) < 5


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


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("swing", "No such command"),
        ("run zero --import a.py", "goes before the command"),
        ("run nnm", "unknown controller 'nnm'"),
        ("run zero --torque-limit -1", "must not be negative"),
        ("run zero --torque-limit nan", "must be finite"),
        ("run zero --torque-limit 0,5", "a number such as 0.2"),
        ("run nnm-mode1 --torque-limit 0.5:0", "elbow joint is passive"),
        ("run zero --plot run.doc", "unknown picture format"),
        ("run zero --video .", "unknown video format"),
        ("run zero --csv .", "is a folder"),
        ("run zero --seed x", "--seed"),
        ("run nothing.npz", "no agent file"),
        ("run no.module:make", "cannot be imported"),
        ("benchmark --suite all", "unknown suite"),
        ("benchmark --torque-limit 0", "zero on both"),
        ("benchmark -c sac --torque-limit 0.01", "nnm-gym train sac --torque-limit 0.01"),
        ("benchmark --torque-limit 1,5", "decimal comma"),
        ("benchmark --suite paper --torque-limit 0.5:0", "passive"),
        ("run zero --torque-limit 1e-9", "too many steps"),
        ("benchmark -c none", "nothing to benchmark"),
        ("benchmark --name a", "1 --name for 0 --agent"),
        ("modes --pendulum none.yml", "none.yml: cannot be read"),
        ("plan --torque-limit 0:1", "needs both motors"),
        ("train dqn --out x", "unknown algorithm"),
        ("train fvi --no-aids --out x", "is for ppo and sac"),
        ("train ppo --no-aids --stock --out x", "cannot be used together"),
        ("train sac --curriculum --out x", "is for ppo"),
        ("train ppo --no-aids --curriculum --out x", "cannot be used together"),
        ("train ppo --warm-start nowhere --out x", "nowhere has no run.json"),
        ("curves --torque-limit 7 --out c.png", "no curve at 7 N·m"),
        ("curves none.csv --out c.png", "none.csv cannot be read"),
        ("run zero --wrapper a:b", "without --wrapper"),
        ("collect zero --dataset no!", "NAME-vN"),
    ],
)
def test_bad_input_gets_one_line_and_exit_code_2(cli, line, cause):
    (message,) = cli(line, code=2).err.splitlines()
    if "pip install" in message and not importlib.util.find_spec("stable_baselines3"):
        pytest.skip("this stack has no extras")
    assert cause in message
    assert not list(Path().glob("*.*"))


@pytest.mark.parametrize(
    ("line", "extra"),
    [
        ("plan --torque-limit 1", "plan"),
        ("train ppo --out x", "rl"),
        ("collect zero --dataset a-v0", "data"),
        ("benchmark -c zero --scheduler tcp://127.0.0.1:1", "cluster"),
    ],
)
def test_a_missing_extra_is_named(cli, monkeypatch, line, extra):
    real, absent = (
        importlib.util.find_spec,
        ("casadi", "stable_baselines3", "minari", "distributed"),
    )
    monkeypatch.setattr(importlib.util, "find_spec", lambda x: None if x in absent else real(x))
    assert f'pip install ".[{extra}]"' in cli(line, code=2).err


def test_a_controller_runs_from_a_downloaded_zip_where_no_cache_can_be_written():
    linked = ("controllers", "assets")
    for name in ("nnm_gym", *linked):
        shutil.copytree(ROOT / name, name, ignore=shutil.ignore_patterns("__pycache__", *linked))
    for name in linked:
        Path("nnm_gym", name).write_text(f"../{name}")  # what a zip makes of a symlink
    for package in list(Path().rglob("__init__.py")):
        package.with_name("__pycache__").touch()  # a file in the way stops even root
    before = set(Path().rglob("*"))
    script = (
        "import nnm_gym.cli; print(nnm_gym.controllers.__file__); "
        "print(nnm_gym.modes.load(1).period(1.0)); "
        "nnm_gym.cli.main('run min-time --time-limit 6'.split())"
    )
    nowhere = dict.fromkeys(("HOME", "XDG_CACHE_HOME", "NNM_GYM_CACHE"), os.devnull)
    where, period, verdict = python("-c", script, NUMBA_CACHE_DIR=None, **nowhere).splitlines()
    assert Path(where).is_relative_to(Path.cwd())
    assert float(period) == pytest.approx(1.6948787)
    assert "success" in verdict
    assert set(Path().rglob("*")) == before
