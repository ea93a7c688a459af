"""Write a loop's readings and torques to a CSV file, from a thread of its own."""

import threading
import warnings
import weakref
from collections import deque
from pathlib import Path

from nnm_gym.support.checks import Array, InputError
from nnm_gym.support.files import PathLike, require_writable

HEADER = "time,pos1,pos2,tau1,tau2,vel1,vel2,run,status\n"
_BACKLOG = 500_000  # rows that may wait for a disk that has stalled; later ones are dropped
# s between two writes. Waking for each row would keep taking the interpreter from the loop.
_INTERVAL = 0.05
_PATIENCE = 5.0  # s to wait for the last rows


class Log:
    """Appends a row for each call. A row reaches the operating system within `_INTERVAL`, and then
    outlives a program that is killed. An earlier log in the file is kept.
    """

    def __init__(self, path: PathLike) -> None:
        self._path = Path(path)
        require_writable(self._path)
        self._path.parent.mkdir(parents=True, exist_ok=True)
        self._run = _last_run_in(self._path)
        is_new = not self._path.is_file() or not self._path.stat().st_size
        self._lines = deque([HEADER] if is_new else [])
        self._problems: list[str] = []
        self._has_warned = False
        is_closed = threading.Event()
        arguments = self._path, self._lines, is_closed, self._problems
        writer = threading.Thread(target=_write, args=arguments, daemon=True)
        writer.start()
        self.close = weakref.finalize(self, _finish, is_closed, writer)  # also runs at exit

    def start_run(self) -> None:
        self._run += 1

    def add(
        self, time: float, angles: Array | None, torques: Array, speeds: Array | None, status: str
    ) -> None:
        if not self.close.alive:
            return
        if len(self._lines) < _BACKLOG:
            cells = ",".join(map(_cells, (angles, torques, speeds)))
            self._lines.append(f"{time:.6f},{cells},{self._run},{status}\n")
        elif not self._problems:
            self._problems.append("the disk does not keep up")
        if self._problems and not self._has_warned:
            self._has_warned = True
            warnings.warn(
                f"the log {self._path} cannot be written ({self._problems[0]}); up to "
                f"{_BACKLOG:,} rows wait in memory until it can",
                stacklevel=3,
            )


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


def _write(path: Path, lines: deque[str], is_closed: threading.Event, problems: list[str]) -> None:
    """Append the lines as they come. What a full disk did not take waits until it has room."""
    pending, is_last = b"", False
    while not is_last:
        is_last = is_closed.wait(_INTERVAL)
        try:
            with path.open("ab", buffering=0) as file:
                while pending or lines:
                    if not pending:
                        pending = "".join(lines.popleft() for _ in range(len(lines))).encode()
                    pending = pending[file.write(pending) :]
        except OSError as error:
            problems[:] = [error.strerror or str(error)]
            if is_last:
                warnings.warn(f"the log {path} lacks its last rows: {problems[0]}", stacklevel=1)


def _cells(pair: Array | None) -> str:
    return "," if pair is None else "{!r},{!r}".format(*pair.tolist())


def _finish(is_closed: threading.Event, writer: threading.Thread) -> None:
    is_closed.set()
    if writer is not threading.current_thread():
        writer.join(_PATIENCE)
