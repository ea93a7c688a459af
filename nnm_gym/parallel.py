"""Run jobs in this process, on the local cores, or on a Dask cluster, through one interface."""

import os
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, Executor, Future, wait
from contextlib import contextmanager
from itertools import islice
from typing import Any, NamedTuple, TypeVar

from nnm_gym.checks import InputError, require_extra, whole

Job = TypeVar("Job")
Outcome = TypeVar("Outcome")

_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
_IDLE_TIMEOUT = 60  # s after which an idle worker exits, as it must if its parent was killed
_CONNECT_TIMEOUT = 10  # s
_CLUSTER_BACKLOG = 2048  # jobs handed to a scheduler at a time


def usable_cores() -> int:
    """The cores that a scheduler such as Slurm has granted, or else all."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


class Pool(NamedTuple):
    """Somewhere to run jobs: an executor, or None for this process."""

    executor: Executor | None = None
    backlog: int = 1  # jobs in flight, which bounds the memory

    def run(
        self, function: Callable[[Job], Outcome], jobs: Iterable[Job]
    ) -> Iterator[tuple[Job, Outcome]]:
        """Each job with its outcome, in the order in which they finish."""
        if self.executor is None:
            yield from ((job, function(job)) for job in jobs)
            return
        waiting, running = iter(jobs), dict[Future[Outcome], Job]()
        while True:
            for job in islice(waiting, self.backlog - len(running)):
                running[self.executor.submit(function, job)] = job
            if not running:
                return
            for future in wait(running, return_when=FIRST_COMPLETED).done:
                yield running.pop(future), future.result()


@contextmanager
def open_pool(workers: int | None = None, scheduler: str | None = None) -> Iterator[Pool]:
    """The Dask scheduler at an address, or else `workers` processes: by default, one a core."""
    workers = usable_cores() if workers is None else whole("workers", workers)
    if scheduler is not None:
        with _connect(scheduler) as client:
            yield Pool(client.get_executor(pure=False), _CLUSTER_BACKLOG)
    elif workers == 1:
        yield Pool()
    else:
        # Unlike multiprocessing, loky sends lambdas, and needs no main guard in a user's script.
        from loky import ProcessPoolExecutor

        executor = ProcessPoolExecutor(workers, timeout=_IDLE_TIMEOUT, env=_ONE_THREAD)
        try:
            yield Pool(executor, 2 * workers)
        finally:
            executor.shutdown(kill_workers=True)


def _connect(address: str) -> Any:
    require_extra("cluster", "distributed")
    from distributed import Client

    try:
        return Client(address, timeout=_CONNECT_TIMEOUT, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"no Dask scheduler answers at {address}: {error}") from None
