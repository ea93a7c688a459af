import re
import weakref
from pathlib import Path

import imageio.v3 as imageio
import imageio_ffmpeg
import numpy as np
import pytest
from helpers import make

from nnm_gym.envs.rendering import Renderer
from nnm_gym.recording import showing


def test_run_writes_a_plot_a_video_and_a_trajectory(cli, monkeypatch):
    monkeypatch.setattr(showing, "_VIDEO_FPS", 5)
    files = "--plot a/run.png --video run.mp4 --csv run.csv"
    printed = cli(f"run nnm-mode2 --torque-limit 2 --time-limit 6 {files}")
    assert "nnm-mode2 at 2 N·m: success" in printed.out
    assert imageio.imread("a/run.png").std() > 10
    upright = float(re.search(r"upright from (\S+) s", printed.out)[1])
    assert upright + 1.5 < imageio_ffmpeg.count_frames_and_secs("run.mp4")[1] < upright + 2.5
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
    cli("run zero --video run.mp4 --time-limit 0.4")
    assert imageio_ffmpeg.count_frames_and_secs("run.mp4")[0] == len(frames) == 10
    assert max(held) < 5


def test_the_whole_episode_is_filmed_if_asked(cli, monkeypatch):
    monkeypatch.setattr(showing, "_VIDEO_FPS", 2.5)
    cli("run energy --start upright --time-limit 3.2 --video run.mp4 --whole")
    assert imageio_ffmpeg.count_frames_and_secs("run.mp4")[0] == 8


@pytest.mark.parametrize(
    ("name", "panels"), [("nnm-mode2", {"phase"}), ("mpc", {"arrival"}), ("ppo", set())]
)
def test_a_plot_has_only_the_panels_of_its_controller(cli, name, panels):
    cli(f"run {name} --time-limit 0.5 --plot run.svg")
    assert {x for x in ("phase", "arrival") if f"{x}, " in Path("run.svg").read_text()} == panels


def test_a_plot_shows_the_commands_and_not_the_noise_of_the_drives(cli, monkeypatch):
    saved = []
    monkeypatch.setattr("nnm_gym.plots.style.save", lambda figure, path: saved.append(figure))
    Path("rig.yml").write_text("torque_noise: 0.3")
    cli("run nnm-mode2 --rig rig.yml --time-limit 1 --plot run.png")
    torques = [line.get_ydata() for line in saved[0].axes[2].lines]
    assert np.abs(torques).max() == pytest.approx(0.5)


@pytest.mark.parametrize("option", ["--plot a.png", "--video a.mp4", "--csv a.csv"])
def test_run_leaves_a_strangers_file_and_writes_nothing(cli, option):
    recording = (
        "time,pos_meas1,pos_meas2,vel_meas1,vel_meas2,tau_con1,tau_con2\n0.000,0.1,0,0,0,0,0\n"
    )
    (path := Path(option.split()[1])).write_text(recording)
    refusal = cli("run zero --plot a.png --video a.mp4 --csv a.csv", code=2).err
    assert f"{path} exists" in refusal
    assert list(Path().glob("a.*")) == [path] and path.read_text() == recording


def test_run_replaces_its_own_files(cli):
    for seconds in (0.04, 0.08):
        cli(f"run zero --time-limit {seconds} --plot a.svg --video a.mp4 --csv a.csv")
    assert len(Path("a.csv").read_text().splitlines()) == 6


def test_behind_a_rig_the_trajectory_holds_the_readings(cli):
    Path("rig.yml").write_text("angle_step: 0.25")
    cli("run zero --rig rig.yml --start anywhere --time-limit 1 --csv a.csv")
    steps = np.loadtxt("a.csv", delimiter=",", skiprows=1)[:, 1:3] / 0.25
    assert steps == pytest.approx(steps.round()) and np.ptp(steps) > 4


def test_an_episode_that_fails_at_once_still_has_its_plot_and_video(cli):
    Path("shy.py").write_text(
        "def make(env):\n"
        "    return lambda seen: [0, 0] if abs(seen[1] - SINE) > 1e-12 else 1 / 0\n"
        f"SINE = {float(make().reset(seed=77)[0][1])!r}"
    )
    printed = cli("run shy:make --seed 77 --plot a.png --video a.mp4 --csv a.csv", code=1)
    assert "failed at 0 s: ZeroDivisionError" in printed.out
    assert imageio_ffmpeg.count_frames_and_secs("a.mp4")[0] == 1
