"""Run jobs in this process, on the local cores, or on a Dask cluster, through one interface."""

import pickle
import sys
import tempfile
import uuid
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import (
    FIRST_COMPLETED,
    BrokenExecutor,
    CancelledError,
    Executor,
    Future,
    wait,
)
from contextlib import contextmanager, suppress
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

from nnm_gym.support.checks import InputError, JobFailed, describe, require_extra, whole
from nnm_gym.support.limits import WORKERS, require_at_most

Job = TypeVar("Job")
Outcome = TypeVar("Outcome")

_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
_IDLE_TIMEOUT = 60  # s after which an idle worker exits, as it must if its parent was killed
_CONNECT_TIMEOUT = 10  # s
_PARCELS_KEPT = 3
_CLUSTER_BACKLOG = 2048  # jobs handed to a scheduler at a time


def usable_cores() -> int:
    """The cores that Slurm or a container has granted, or else all."""
    from loky import cpu_count

    return cpu_count()


class Pool(NamedTuple):
    """Somewhere to run jobs: an executor, or None for this process."""

    executor: Executor | None = None
    backlog: int = 1  # jobs in flight, which bounds the memory
    post: Callable[[bytes], Any] = bytes  # puts bytes where the workers can fetch them

    def run(
        self, function: Callable[..., Outcome], jobs: Iterable[Job], *shared: Any
    ) -> Iterator[tuple[Job, Outcome]]:
        """Each job with `function(*shared, job)`, in the order in which they finish.

        What is `shared` travels to each worker once, and not with every job.
        """
        if self.executor is None:
            yield from ((job, function(*shared, job)) for job in jobs)
            return
        import cloudpickle

        key, parcel = uuid.uuid4().hex, self.post(cloudpickle.dumps(shared))
        waiting, running = iter(jobs), dict[Future[Outcome], Job]()
        try:
            while True:
                for job in islice(waiting, self.backlog - len(running)):
                    running[self.executor.submit(_work, function, key, parcel, job)] = job
                if not running:
                    return
                for future in wait(running, return_when=FIRST_COMPLETED).done:
                    yield running.pop(future), future.result()
        except Exception as error:
            killed = getattr(sys.modules.get("distributed"), "KilledWorker", BrokenExecutor)
            if isinstance(error, (BrokenExecutor, CancelledError, killed)):
                raise JobFailed(
                    "a worker died, as by a crash in an agent or a lack of memory; what had "
                    "finished is kept, and --workers 1 shows the cause"
                ) from None
            raise


_unpacked: dict[str, Any] = {}  # on a worker, what the last few runs share


def _work(function: Callable[..., Outcome], key: str, parcel: bytes | Path, job: Any) -> Outcome:
    if (shared := _unpacked.get(key)) is None:
        try:
            shared = pickle.loads(parcel.read_bytes() if isinstance(parcel, Path) else parcel)
        except Exception as error:  # unpickling can raise anything
            raise InputError(
                f"a worker cannot load the work ({describe(error)}): install the same there"
            ) from None
        for old in list(_unpacked)[:-_PARCELS_KEPT]:
            _unpacked.pop(old, None)
        _unpacked[key] = shared
    return function(*shared, job)


def stop_if_cancelled() -> None:
    """Raise in a job on a Dask worker whose command has gone. Dask would let it run to its end."""
    if (distributed := sys.modules.get("distributed")) is not None:
        with suppress(ValueError, AttributeError, KeyError):  # this is no job of Dask's
            worker = distributed.get_worker()
            if worker.state.tasks[worker.get_current_task()].state == "cancelled":
                raise CancelledError


@contextmanager
def open_pool(workers: int | None = None, scheduler: str | None = None) -> Iterator[Pool]:
    """The Dask scheduler at an address, or else `workers` processes: by default, one a core."""
    workers = usable_cores() if workers is None else whole("workers", workers)
    require_at_most("workers", workers, WORKERS)
    if scheduler is not None:
        with _connect(scheduler) as client:  # closing it cancels whatever is left
            post = partial(client.submit, bytes, pure=False)
            yield Pool(client.get_executor(pure=False), _CLUSTER_BACKLOG, post)
    elif workers == 1:
        yield Pool()
    else:
        # Unlike multiprocessing, loky sends lambdas, and needs no main guard in a user's script.
        from loky import ProcessPoolExecutor

        executor = ProcessPoolExecutor(workers, timeout=_IDLE_TIMEOUT, env=_ONE_THREAD)
        with tempfile.TemporaryDirectory() as folder:
            try:
                yield Pool(executor, 2 * workers, partial(_post_in, Path(folder)))
            finally:
                executor.shutdown(kill_workers=True)


def _post_in(folder: Path, data: bytes) -> Path:
    path = folder / uuid.uuid4().hex
    path.write_bytes(data)
    return path


def _connect(address: str) -> Any:
    require_extra("cluster", "distributed")
    from distributed import Client

    try:
        return Client(address, timeout=_CONNECT_TIMEOUT, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"no Dask scheduler answers at {address}: {error}") from None
