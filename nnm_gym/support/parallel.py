"""Run jobs in this process, on the local cores, or on a Dask cluster, through one interface."""

import multiprocessing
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
_IDLE_TIMEOUT = 60  # s; idle workers then exit, so none lingers after its parent is killed
_CONNECT_TIMEOUT = 10  # s
_PAYLOADS_KEPT = 3  # earlier calls of `Pool.run` whose shared arguments a worker keeps
_CLUSTER_BACKLOG = 2048  # jobs handed to a scheduler at a time


def usable_cores() -> int:
    """Return the number of usable cores, respecting the limits of Slurm or a container."""
    from loky import cpu_count

    return cpu_count()


class Pool(NamedTuple):
    """Runs jobs on an executor, or in this process if the executor is None."""

    executor: Executor | None = None
    backlog: int = 1  # the most jobs submitted at a time, which bounds the memory use
    upload: Callable[[bytes], Any] = bytes  # puts bytes where the workers can fetch them
    stop: Callable[[], Any] = tuple  # ends all jobs at once; the pool cannot be used afterwards

    def run(
        self, function: Callable[..., Outcome], jobs: Iterable[Job], *shared: Any
    ) -> Iterator[tuple[Job, Outcome]]:
        """Yield `(job, function(*shared, job))` for each job, in the order in which they finish.

        The `shared` arguments are sent to each worker once, rather than with every job.
        """
        if self.executor is None:
            yield from ((job, function(*shared, job)) for job in jobs)
            return
        import cloudpickle

        key, payload = uuid.uuid4().hex, self.upload(cloudpickle.dumps(shared))
        waiting, running = iter(jobs), dict[Future[Outcome], Job]()
        try:
            while True:
                for job in islice(waiting, self.backlog - len(running)):
                    running[self.executor.submit(_run_job, function, key, payload, job)] = job
                if not running:
                    return
                for future in wait(running, return_when=FIRST_COMPLETED).done:
                    yield running.pop(future), future.result()
        except Exception as error:
            killed = getattr(sys.modules.get("distributed"), "KilledWorker", BrokenExecutor)
            if isinstance(error, (BrokenExecutor, CancelledError, killed)):
                raise JobFailed(
                    "a worker died, perhaps because an agent crashed or memory ran out; finished "
                    "results are kept, and --workers 1 shows the cause"
                ) from None
            raise


_shared_arguments: dict[str, Any] = {}  # on a worker: the `shared` arguments of recent runs


def _run_job(
    function: Callable[..., Outcome], key: str, payload: bytes | Path, job: Any
) -> Outcome:
    if (shared := _shared_arguments.get(key)) is None:
        try:
            shared = pickle.loads(payload.read_bytes() if isinstance(payload, Path) else payload)
        except Exception as error:  # unpickling can raise anything
            raise InputError(
                f"a worker cannot load its job ({describe(error)}): install the same packages there"
            ) from None
        for old in list(_shared_arguments)[:-_PAYLOADS_KEPT]:
            _shared_arguments.pop(old, None)
        _shared_arguments[key] = shared
    return function(*shared, job)


def stop_if_cancelled() -> None:
    """Raise inside a Dask job that has been cancelled, which Dask would let run to its end."""
    if (distributed := sys.modules.get("distributed")) is not None:
        with suppress(ValueError, AttributeError, KeyError):  # not running in a Dask job
            worker = distributed.get_worker()
            if worker.state.tasks[worker.get_current_task()].state == "cancelled":
                raise CancelledError


@contextmanager
def open_pool(workers: int | None = None, scheduler: str | None = None) -> Iterator[Pool]:
    """Open a pool on the Dask `scheduler`, or else on `workers` processes (default: all cores)."""
    workers = usable_cores() if workers is None else whole("workers", workers)
    require_at_most("workers", workers, WORKERS)
    if scheduler is not None:
        with _connect(scheduler) as client:  # closing the client cancels the remaining jobs
            upload = partial(client.submit, bytes, pure=False)
            yield Pool(client.get_executor(pure=False), _CLUSTER_BACKLOG, upload, client.close)
    elif workers == 1 or multiprocessing.current_process().daemon:  # that may have no children
        yield Pool()
    else:
        # Unlike multiprocessing, loky can send lambdas, and a script needs no `__main__` guard.
        from loky import ProcessPoolExecutor

        executor = ProcessPoolExecutor(workers, timeout=_IDLE_TIMEOUT, env=_ONE_THREAD)
        stop = partial(executor.shutdown, kill_workers=True)
        with tempfile.TemporaryDirectory() as folder:
            try:
                yield Pool(executor, 2 * workers, partial(_write_payload, Path(folder)), stop)
            finally:
                stop()


def _write_payload(folder: Path, data: bytes) -> Path:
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
