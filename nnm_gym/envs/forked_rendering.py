"""Drawing for a forked process, by a fresh one.

An OpenGL driver's threads do not survive a fork. If any library drew in the parent, the child's
first frame would wait for them forever.
"""

import os
import subprocess
import sys
import weakref
from contextlib import suppress
from multiprocessing import Pipe
from multiprocessing.connection import Connection
from typing import Any

from nnm_gym.envs.opengl import RenderingUnavailable

_SERVE = "from nnm_gym.envs.forked_rendering import serve; serve({})"


class DrawingProcess:
    """Runs a copy of `renderer` in a new interpreter, which ends when its pipe is closed."""

    def __init__(self, renderer: Any) -> None:
        self._pipe, theirs = Pipe()
        with theirs:
            process = subprocess.Popen(
                [sys.executable, "-c", _SERVE.format(theirs.fileno())],
                stdin=subprocess.DEVNULL,
                pass_fds=[theirs.fileno()],
                env=os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)},
                start_new_session=True,  # Ctrl-C is for the process that it serves
            )
        self.free = weakref.finalize(self, _end, self._pipe, process, os.getpid())
        self._pipe.send(renderer)

    def render(self, *arguments: Any) -> Any:
        try:
            self._pipe.send(arguments)
            answer = self._pipe.recv()
        except (EOFError, OSError):
            raise RenderingUnavailable(
                'the process that draws for this forked one died; start workers by "spawn"'
            ) from None
        if isinstance(answer, Exception):
            raise answer
        return answer


def serve(descriptor: int) -> None:
    """The main function of the new interpreter."""
    with Connection(descriptor) as pipe, suppress(EOFError, ConnectionError):
        renderer = pipe.recv()
        while True:
            arguments = pipe.recv()
            try:
                answer = renderer.render(*arguments)
            except Exception as error:  # it is raised again where the frame was asked for
                answer = error
            pipe.send(answer)


def _end(pipe: Connection, process: "subprocess.Popen[bytes]", owner: int) -> None:
    pipe.close()
    if owner == os.getpid():  # and not a process that was forked from it in turn
        process.kill()
        process.wait()
