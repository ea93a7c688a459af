"""Run jobs in this process, on the local cores, or on a Dask cluster, through one interface."""

import gc
import multiprocessing
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import BrokenExecutor, CancelledError, Executor, as_completed
from contextlib import contextmanager
from functools import partial
from typing import Any, NamedTuple

from loky import ProcessPoolExecutor
from loky import cpu_count as usable_cores  # within the limits of Slurm or a container

from nnm_gym.support.checks import InputError, JobFailed, require_extra, whole
from nnm_gym.support.limits import WORKERS, require_at_most

__all__ = ["Pool", "open_pool", "usable_cores"]

_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
# With Python's default, the garbage collector takes a fifth of a worker's time to start.
_COLLECT_RARELY = partial(gc.set_threshold, 100_000)
_IDLE_TIMEOUT = 60  # s; idle workers then exit, so none lingers after its parent is killed
_CONNECT_TIMEOUT = 10  # s
_DIED = (
    "a worker died, perhaps because an agent crashed or memory ran out; finished results are "
    "kept, and --workers 1 shows the cause"
)


class Pool(NamedTuple):
    """Runs jobs on an executor, or in this process if the executor is None."""

    executor: Executor | None = None

    def run(self, function: Callable[..., Any], jobs: Iterable[Any], *shared: Any) -> Iterator[Any]:
        """Yield `(job, function(*shared, job))` for each job, in the order in which they finish."""
        if self.executor is None:
            yield from ((job, function(*shared, job)) for job in jobs)
            return
        running = {self.executor.submit(partial(function, *shared, job)): job for job in jobs}
        for future in as_completed(running):
            yield running.pop(future), future.result()


@contextmanager
def open_pool(workers: int | None = None, scheduler: str | None = None) -> Iterator[Pool]:
    """Open a pool on the Dask `scheduler`, or else on `workers` processes (default: all cores)."""
    workers = usable_cores() if workers is None else whole("workers", workers)
    require_at_most("workers", workers, WORKERS)
    if scheduler is not None:
        require_extra("cluster", "distributed")
        from distributed import Client, KilledWorker

        try:
            client = Client(scheduler, timeout=_CONNECT_TIMEOUT, set_as_default=False)
        except (OSError, ValueError) as error:
            raise InputError(f"no Dask scheduler answers at {scheduler}: {error}") from None
        executor, stop, death = client.get_executor(pure=False), client.close, KilledWorker
    elif workers == 1 or multiprocessing.current_process().daemon:  # that may have no children
        yield Pool()
        return
    else:
        # The workers are new. Those of joblib live on, and would run a user's module as it was.
        executor = ProcessPoolExecutor(
            workers, timeout=_IDLE_TIMEOUT, initializer=_COLLECT_RARELY, env=_ONE_THREAD
        )
        stop, death = partial(executor.shutdown, kill_workers=True), BrokenExecutor
    try:
        yield Pool(executor)
    except (death, CancelledError):
        raise JobFailed(_DIED) from None
    finally:
        stop()
