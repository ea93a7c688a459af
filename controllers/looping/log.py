"""Write a loop's readings and torques to a CSV file, from a thread of its own."""

import queue
import threading
import warnings
import weakref
from pathlib import Path
from typing import Any

from nnm_gym.support.checks import Array, InputError
from nnm_gym.support.files import PathLike, require_writable

HEADER = "time,pos1,pos2,tau1,tau2,vel1,vel2,run,status\n"
_BACKLOG = 500_000  # rows that may wait for a disk that has stalled; later ones are dropped
_PATIENCE = 5.0  # s to wait for the last rows


class Log:
    """Appends a row for each call. Each row goes to the operating system at once, and so outlives a
    crash of the program. An earlier log in the file is kept.
    """

    def __init__(self, path: PathLike) -> None:
        self._path = Path(path)
        require_writable(self._path)
        self._path.parent.mkdir(parents=True, exist_ok=True)
        self._run = _last_run_in(self._path)
        self._rows: queue.SimpleQueue[Any] = queue.SimpleQueue()
        self._problems: list[str] = []
        self._has_warned = False
        is_new = not self._path.is_file() or not self._path.stat().st_size
        arguments = self._path, is_new, self._rows, self._problems
        writer = threading.Thread(target=_write, args=arguments, daemon=True)
        writer.start()
        self.close = weakref.finalize(self, _finish, self._rows, writer)  # also runs at exit

    def start_run(self) -> None:
        self._run += 1

    def add(
        self, time: float, angles: Array | None, torques: Array, speeds: Array | None, status: str
    ) -> None:
        if self._rows.qsize() < _BACKLOG and self.close.alive:
            pairs = [None if each is None else each.tolist() for each in (angles, torques, speeds)]
            self._rows.put((time, pairs, self._run, status))
        elif not self._problems and self.close.alive:
            self._problems.append("the disk does not keep up")
        if self._problems and not self._has_warned:
            self._has_warned = True
            warnings.warn(f"the log {self._path} is losing rows: {self._problems[0]}", stacklevel=3)


def _last_run_in(path: Path) -> int:
    """The number of the file's last run. A row that a crash has cut short is removed."""
    if not path.is_file() or not path.stat().st_size:
        return 0
    with path.open("rb+") as file:
        if file.readline(len(HEADER) + 1).rstrip() != HEADER.rstrip().encode():
            raise InputError(f"{path} exists, and is no log of a control loop; name another file")
        start = file.seek(max(path.stat().st_size - 4096, 0))
        tail = file.read()
        whole = tail[: tail.rfind(b"\n") + 1]
        file.truncate(start + len(whole))
    fields = whole.rstrip().rpartition(b"\n")[2].split(b",")
    return int(fields[-2]) if len(fields) > 1 and fields[-2].isdigit() else 0


def _write(path: Path, is_new: bool, rows: "queue.SimpleQueue[Any]", problems: list[str]) -> None:
    try:
        with path.open("a", encoding="ascii", newline="") as file:
            if is_new:
                file.write(HEADER)
            while True:
                if rows.empty():
                    file.flush()
                if (row := rows.get()) is None:
                    return
                time, pairs, run, status = row
                cells = ",".join("{!r},{!r}".format(*pair) if pair else "," for pair in pairs)
                file.write(f"{time:.6f},{cells},{run},{status}\n")
    except OSError as error:
        problems.append(error.strerror or str(error))
        while rows.get() is not None:
            pass


def _finish(rows: "queue.SimpleQueue[Any]", writer: threading.Thread) -> None:
    rows.put(None)
    if writer is not threading.current_thread():
        writer.join(_PATIENCE)
