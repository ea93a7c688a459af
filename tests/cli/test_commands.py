import importlib.util
import os
import shutil
from pathlib import Path

import pytest
from helpers import ROOT, python

COMMANDS = ("benchmark", "run", "modes", "plan", "train", "curves", "collect")


@pytest.mark.parametrize("command", COMMANDS)
def test_each_help_has_an_example(cli, command):
    assert f"Example: nnm-gym {command}" in cli(f"{command} --help").out
    assert command in cli("").out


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
        ("run nothing.npz", "nothing.npz does not exist"),
        ("run no.module:make", "cannot be imported"),
        ("benchmark --suite all", "unknown suite"),
        ("benchmark --torque-limit 0", "zero on both"),
        ("benchmark -c sac --torque-limit 0.01", "nnm-gym train sac --torque-limit 0.01"),
        ("benchmark --torque-limit 1,5", "decimal comma"),
        ("benchmark --suite paper --torque-limit 0.5:0", "passive"),
        ("run zero --torque-limit 1e-9", "too many steps"),
        ("benchmark -c none", "name a controller or an agent"),
        ("benchmark --name a", "1 --name for 0 --agent"),
        ("modes --pendulum none.yml", "none.yml: it cannot be read"),
        ("plan --torque-limit 0:1", "needs both motors"),
        ("train dqn --out x", "unknown algorithm"),
        ("train fvi --no-aids --out x", "is for ppo and sac"),
        ("train ppo --no-aids --stock --out x", "cannot be used together"),
        ("train sac --curriculum --out x", "is for ppo"),
        ("train ppo --no-aids --curriculum --out x", "cannot be used together"),
        ("train ppo --warm-start nowhere --out x", "nowhere has no run.json"),
        ("curves --torque-limit 7 --out c.png", "no curve at 7 N·m"),
        ("curves none.csv --out c.png", "none.csv: it cannot be read"),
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
        ("train ppo --out x", "rl"),
        ("collect zero --dataset a-v0", "data"),
        ("benchmark -c zero --scheduler tcp://127.0.0.1:1", "cluster"),
    ],
)
def test_a_missing_extra_is_named(cli, monkeypatch, line, extra):
    real, absent = (
        importlib.util.find_spec,
        ("stable_baselines3", "minari", "distributed"),
    )
    monkeypatch.setattr(importlib.util, "find_spec", lambda x: None if x in absent else real(x))
    assert f'pip install ".[{extra}]"' in cli(line, code=2).err


@pytest.mark.slow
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
