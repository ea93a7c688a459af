"""A job plays some episodes of one cell, and gives the same result in any process."""

import functools
import sys
import tempfile
import warnings
from collections.abc import Container, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from importlib.metadata import version
from pathlib import Path
from typing import Any, NamedTuple

import cloudpickle
import numpy as np

import nnm_gym
from nnm_gym.agents.admission import Admission, trial
from nnm_gym.agents.entrant import BATCHED, INTERLEAVED, SEQUENTIAL, Entrant, generators_restored
from nnm_gym.agents.episodes import BatchFailed, run_batch, run_episode, vector_env
from nnm_gym.agents.scorecard import Step, Trajectory, metrics
from nnm_gym.agents.world import World
from nnm_gym.benchmark import paper
from nnm_gym.benchmark.conditions import DISTURBANCES, Condition
from nnm_gym.benchmark.episodes import Episode
from nnm_gym.benchmark.folder import episode_of
from nnm_gym.envs.task import make_env
from nnm_gym.physics.stored import cache_folder
from nnm_gym.support.cache import cache_in
from nnm_gym.support.checks import InputError, Unsupported
from nnm_gym.support.compat import jax_in_float64
from nnm_gym.support.parallel import Pool

# For the numba back end. The sizes are fixed, since rounding may depend on the size of a batch.
EPISODES_PER_JOB = {BATCHED: 1024, INTERLEAVED: 128, SEQUENTIAL: 1}
# On MuJoCo only shipped controllers are batched, as their results are bit-identical in a batch.
_MUJOCO_EPISODES_PER_JOB = 10
_AT_REST = 1e-12  # rad and rad/s from upright: ten times the rounding noise
_TRACE_POINTS = 250  # in the sample trajectory that the report plots for a cell
_SAME_TORQUE = 1e-4  # N·m; far more than another number of threads changes by rounding
_VERDICTS: dict[Any, bool] = {}  # so that a worker tries each agent once

Metrics = dict[str, Any]


@functools.cache
def versions() -> dict[str, str]:
    """The versions of the packages that an episode's results depend on."""
    libraries = ("gymnasium", "mujoco", "numpy", "numba")
    return {"nnm-gym": nnm_gym.__version__} | {name: version(name) for name in libraries}


class Job(NamedTuple):
    entrant: Entrant
    admission: Admission
    condition: Condition
    world: World
    backend: str
    seeds: range = range(0)

    @property
    def ends_at_rest(self) -> bool:
        """The paper's experiment ends early, as it would spend most of its time holding still."""
        is_ours = self.entrant.is_shipped and not self.condition.is_altered
        return is_ours and paper.is_paper_experiment(self.entrant.name, self.condition.task)

    @property
    def batch_size(self) -> int:
        is_chain = self.condition.task.links > 2  # which has no vector env
        if self.world.wrappers or self.ends_at_rest or self.entrant.is_told or is_chain:
            return 1
        if self.backend == "numba":
            return EPISODES_PER_JOB[self.admission.batching]
        return _MUJOCO_EPISODES_PER_JOB if self.admission.batching == BATCHED else 1

    def batches(self, seeds: int, todo: Container[Any]) -> Iterator["Job"]:
        """Yield jobs for the episodes in `todo`. A seed is in the same batch in every run."""
        who, size = (self.entrant.name, self.condition, self.entrant.member), self.batch_size
        for first in range(0, seeds, size):
            if due := [seed for seed in range(seeds)[first : first + size] if (*who, seed) in todo]:
                yield self._replace(seeds=range(due[0], due[-1] + 1))


def play_all(jobs: list[Job], pool: Pool, is_remote: bool) -> Iterator[tuple[Job, list[Episode]]]:
    """Play each job on a worker, or here if its agent cannot get there unchanged."""
    sent = [job for job in jobs if pool.executor and job.entrant.is_portable]
    folders = {cache_folder(job.condition.task.pendulum) for job in sent if is_remote}
    cache = {Path(*x.parts[-2:]): x.read_bytes() for each in folders for x in each.glob("*.npz")}
    in_float64 = "jax" in sys.modules and sys.modules["jax"].config.jax_enable_x64
    for (job,), episodes in pool.run(_work, map(_Parcel, sent), versions(), in_float64, cache):
        yield job, episodes or play(job)
    yield from ((job, play(job)) for job in jobs if not (pool.executor and job.entrant.is_portable))


class _Parcel(NamedTuple):
    """A job that reaches a worker as bytes, so that the worker can tell if it lacks a module."""

    job: Job

    def __reduce__(self) -> tuple[Any, ...]:
        return bytes, (cloudpickle.dumps(self.job),)


def _work(ours: dict[str, str], in_float64: bool, cache: dict[Path, bytes], parcel: bytes) -> Any:
    """Play on a worker, with the main process's versions, precision of JAX, plans and modes."""
    for name, found in versions().items() - ours.items():
        raise InputError(f"a worker has {name} {found}, not {ours[name]} as here")
    with ExitStack() as stack:
        if in_float64:
            stack.enter_context(jax_in_float64())
        if cache:
            root = Path(stack.enter_context(tempfile.TemporaryDirectory()))
            stack.enter_context(cache_in(root))
            for path, data in cache.items():
                (root / path).parent.mkdir(exist_ok=True)
                (root / path).write_bytes(data)
        try:
            job = cloudpickle.loads(parcel)
            is_intact = job.entrant.source or _acts_as_admitted(job)
        except Exception:  # a user's module can raise anything
            return None
        return play(job) if is_intact else None


def _acts_as_admitted(job: Job) -> bool:
    """A worker imports the user's modules anew, without what the main process has set in them."""
    entrant, task, expected = job.entrant, job.condition.task, job.admission.commands
    if (key := (entrant.name, entrant.member, task, str(expected))) not in _VERDICTS:
        with _set_apart():
            _VERDICTS[key] = np.allclose(trial(entrant, task), expected, atol=_SAME_TORQUE)
    return _VERDICTS[key]


def play(job: Job) -> list[Episode]:
    """Play on fresh envs and policies, so that the order of the jobs does not matter."""
    outcomes = []
    with _set_apart():
        if job.batch_size > 1 and (job.backend == "numba" or len(job.seeds) > 1):
            with suppress(BatchFailed):
                outcomes = _play_batch(job)
        outcomes = outcomes or [_play_one(job, seed) for seed in job.seeds]
    facts = vars(job.admission) | {"controller": job.entrant.name, "member": job.entrant.member}
    facts |= {"condition": job.condition, "backend": job.backend, "versions": versions()}
    pairs = zip(job.seeds, outcomes, strict=True)
    return [episode_of(facts | outcome | {"seed": seed}) for seed, outcome in pairs]


@contextmanager
def _set_apart() -> Iterator[None]:
    """Keep the generators, hide the warnings that admission has shown, and use one thread.

    A worker has one thread, and with more PyTorch would sum in another order.
    """
    with generators_restored(), warnings.catch_warnings(action="ignore"), ExitStack() as stack:
        if (torch := sys.modules.get("torch")) and (threads := torch.get_num_threads()) > 1:
            stack.callback(torch.set_num_threads, threads)
            torch.set_num_threads(1)
        yield


def _is_at_rest(step: Step) -> bool:
    _, sin1, _, sin2, v1, v2 = step.observations[0].tolist()
    return step.info["is_success"] and max(abs(sin1), abs(sin2), abs(v1), abs(v2)) < _AT_REST


def _play_one(job: Job, seed: int) -> Metrics:
    entrant, condition, task = job.entrant, job.condition, job.condition.task
    known = replace(task, pendulum=condition.true_pendulum(seed)) if entrant.is_told else task
    try:
        policy = entrant.policy(make_env(known), seed)
    except Unsupported as refusal:  # of this seed's pendulum
        return metrics({}, f"when built: {refusal}", ())
    env = job.world.around(condition.true_env(seed, job.backend))
    until = _is_at_rest if job.ends_at_rest else None
    course = run_episode(env, policy, seed, view=entrant.view(task), until=until)
    return _with_trace(job, seed, course)


def _play_batch(job: Job) -> list[Metrics]:
    condition, seeds, backend = job.condition, job.seeds, job.backend
    if condition.disturbance and DISTURBANCES[condition.disturbance].wrap:
        envs = [condition.true_env(seed, backend) for seed in seeds]
    else:
        envs = vector_env(condition.task, list(map(condition.true_pendulum, seeds)), backend)
    policies = job.entrant.policies(condition.task, seeds, job.admission.batching)
    course, every = run_batch(envs, policies, seeds, times_single_calls=backend == "mujoco")
    return [_with_trace(job, seeds.start, course), *every[1:]]


def _with_trace(job: Job, seed: int, course: Trajectory) -> Metrics:
    """The metrics. A cell's first episode also gets its course, until just after the swing-up."""
    if seed or job.entrant.member or job.condition.disturbance:
        return course.metrics
    end = min((1.3 * course.metrics["swing_up_time"] + 1) / course.task.dt, len(course.states) - 1)
    rows = np.unique(np.linspace(0, end, _TRACE_POINTS).astype(int))
    q1, q2, *_ = course.states.T
    columns = {"time": course.times, "energy": course.energies, "q1": q1, "q2": q2}
    trace = {key: column[rows].round(3).tolist() for key, column in columns.items()}
    return course.metrics | {"trace": trace}
