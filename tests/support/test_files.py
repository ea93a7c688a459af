import errno
import os
from pathlib import Path

import pytest

from nnm_gym.support import files


def test_links_stay_links_and_permissions_stay():
    Path("link").symlink_to("deep/target")
    files.write_text("link", "old")
    Path("deep/target").chmod(0o640)
    files.write_text("link", "new")
    assert Path("link").is_symlink() and Path("deep/target").read_text() == "new"
    assert Path("deep/target").stat().st_mode & 0o777 == 0o640


def test_a_failure_leaves_the_old_file():
    files.write_text("file", "old")
    with pytest.raises(KeyError), files.replacing("file") as file:
        file.write(b"half")
        raise KeyError
    assert [(path.name, path.read_text()) for path in Path().iterdir()] == [("file", "old")]


def test_only_a_new_file_or_one_of_ours_may_be_replaced():
    is_own = files.begins_with("time,angle")
    Path("ours").write_text("time,angle\n0,1\n")
    Path("theirs").write_text("My notes\ntime,angle\n")
    files.require_own("new", is_own)
    files.require_own("ours", is_own)
    with pytest.raises(ValueError, match="theirs exists, and is not a file that this command"):
        files.require_own("theirs", is_own)


def test_a_pipe_is_refused_and_stays_a_pipe():
    os.mkfifo("pipe")
    with pytest.raises(ValueError, match="a pipe or a device"):
        files.write_text("pipe", "new")
    assert Path("pipe").is_fifo()


def test_a_folder_takes_one_writer_at_a_time():
    with files.exclusive(Path("out")), pytest.raises(ValueError, match="another process"):
        files.exclusive(Path("out")).__enter__()


def test_a_disk_without_locks_is_named(monkeypatch):
    def refuse(*arguments):
        raise OSError(errno.ENOLCK, "No locks available")

    monkeypatch.setattr("fcntl.flock", refuse)
    with pytest.raises(OSError, match="a writable disk that has file locks"):
        files.exclusive(Path("out")).__enter__()
