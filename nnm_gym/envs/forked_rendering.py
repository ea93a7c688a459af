"""Rendering for a forked process, done in a newly started helper process.

An OpenGL driver's threads do not survive a fork. If any library rendered in the parent, the child's
first frame would wait for those threads forever.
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
                start_new_session=True,  # so that Ctrl-C reaches only the calling process
            )
        self.free = weakref.finalize(self, _end, self._pipe, process, os.getpid())
        self._pipe.send(renderer)

    def render(self, *arguments: Any) -> Any:
        try:
            self._pipe.send(arguments)
            answer = self._pipe.recv()
        except (EOFError, OSError):
            raise RenderingUnavailable(
                'the rendering process of this forked worker died; start workers with "spawn"'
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
            except Exception as error:  # the calling process raises it again
                answer = error
            pipe.send(answer)


def _end(pipe: Connection, process: "subprocess.Popen[bytes]", owner: int) -> None:
    pipe.close()
    if owner == os.getpid():  # a fork of the owner must not kill the owner's helper process
        process.kill()
        process.wait()
