"""Run a suite: plan the episodes, skip those that a folder has, and spread the rest."""

import tempfile
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from nnm_gym.benchmark.conditions import Condition, make_env
from nnm_gym.benchmark.entrants import Entrant, digest, entrants_of, shipped
from nnm_gym.benchmark.episode import COSTS, TIMES, describe, measure, run_episode
from nnm_gym.benchmark.folder import Folder, Record, Settings, describe_condition, versions
from nnm_gym.benchmark.results import Results
from nnm_gym.benchmark.suites import SUITES, conditions_of
from nnm_gym.benchmark.writing import write_summaries
from nnm_gym.checks import InputError, Unsupported, one_of
from nnm_gym.files import PathLike
from nnm_gym.parallel import Pool, open_pool
from nnm_gym.progress import Report, progress_bar

_ENV_SETTINGS = ("frame_skip", "time_limit", "start", "reset_noise_scale", "reward", "pendulum")
_TRACE_POINTS = 250  # of the sample trajectory that each row's first episode keeps for the report


class Job(NamedTuple):
    entrant: Entrant
    column: int  # the condition's index
    condition: Condition
    seed: int


def run(
    suite: str = "quick",
    *,
    controllers: Sequence[str] | None = None,
    agents: Mapping[str, Any] | None = None,
    torque_limits: Sequence[Any] | None = None,
    seeds: int | None = None,
    out: PathLike | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    **settings: Any,
) -> Results:
    """Benchmark controllers and agents on MuJoCo, from the same starts.

    Args:
        suite: "quick", "paper", "standard" or "robustness".
        controllers: names of baselines, in place of the suite's.
        agents: your own, by name. Each is an object with `predict`, a function of the observation,
            the path of a `.zip` or `.npz`, a pair (zip, VecNormalize file), or
            "package.module:factory". A list of them is the training seeds of one row.
        torque_limits: in place of the suite's; each a number or a pair.
        seeds: episodes for each condition, in place of the suite's number.
        out: a folder for the episodes, the summaries and the report. A run resumes there.
        workers: processes; by default, one a core.
        scheduler: the address of a Dask scheduler, to use in their place.
        **settings: arguments of the env, such as `pendulum` or `frame_skip`.
    """
    one_of("suite", suite, SUITES)
    for key in settings:
        one_of("setting", key, _ENV_SETTINGS)
    conditions = conditions_of(SUITES[suite], torque_limits, seeds, settings)
    names = [controllers] if isinstance(controllers, str) else controllers
    baselines = SUITES[suite].controllers if names is None else names
    entrants = [shipped(name) for name in dict.fromkeys(baselines)]
    optional = len(entrants) if names is None else 0
    entrants += entrants_of(agents or {})
    if not entrants:
        raise InputError("there is nothing to benchmark: name a controller or an agent")
    wanted = _admit(suite, entrants, optional, conditions)

    with ExitStack() as stack:
        pool = stack.enter_context(open_pool(workers, scheduler))
        folder = Folder(Path(out or stack.enter_context(tempfile.TemporaryDirectory())))
        stack.enter_context(folder.claimed(wanted))
        with progress_bar("Benchmark") as report:
            _run_missing(folder, entrants, wanted, pool, report)
        results = Results(folder.path)
        if out is not None:
            write_summaries(results, folder.path)
    return results


def _admit(
    suite: str, entrants: list[Entrant], optional: int, conditions: list[Condition]
) -> Settings:
    """Set up every entrant for every task, so that bad input stops the run before it starts.

    The first `optional` entrants were not asked for by name, and may sit out everything.
    """
    settings = Settings(suite, versions(), conditions, {}, {})
    for place, entrant in enumerate(entrants):
        fingerprints, reasons = [], dict[int, str]()
        for task in dict.fromkeys(condition.task for condition in conditions):
            try:
                fingerprints.append(entrant.fingerprint(task))
            except Unsupported as error:
                reasons |= {i: str(error) for i, c in enumerate(conditions) if c.task == task}
        if not fingerprints and place >= optional:
            raise Unsupported(reasons[0])
        settings.rows.setdefault(entrant.name, []).append(digest(*map(str.encode, fingerprints)))
        settings.skipped.setdefault(entrant.name, {}).update(reasons)
    if all(len(reasons) == len(conditions) for reasons in settings.skipped.values()):
        raise Unsupported(settings.skipped[entrants[0].name][0])
    return settings


def _run_missing(
    folder: Folder, entrants: list[Entrant], settings: Settings, pool: Pool, report: Report
) -> None:
    conditions = settings.conditions
    missing = {
        (entrant.name, entrant.member, index): np.ones(condition.seeds, bool)
        for entrant in entrants
        for index, condition in enumerate(conditions)
        if index not in settings.skipped[entrant.name]
    }
    for record in folder.records():
        if (cell := (record["controller"], record["member"], record["condition"])) in missing:
            missing[cell][record["seed"]] = False
    total = sum(seeds.sum() * conditions[cell[2]].task.max_steps for cell, seeds in missing.items())

    def jobs() -> Iterator[Job]:
        # The longest first, so that no core is left with one at the end.
        for index, condition in sorted(enumerate(conditions), key=lambda c: -c[1].task.max_steps):
            for seed in range(condition.seeds):
                for entrant in entrants:
                    seeds = missing.get((entrant.name, entrant.member, index))
                    if seeds is not None and seeds[seed]:
                        yield Job(entrant, index, condition, seed)

    done = 0
    for job, outcome in pool.run(_play, jobs()):
        name, member = job.entrant.name, job.entrant.member
        who = {"controller": name, "member": member, "agent": settings.rows[name][member]}
        what = {"condition": job.column, "settings": describe_condition(job.condition)}
        folder.append(who | {"seed": job.seed} | what | outcome)
        done += job.condition.task.max_steps
        report(done / total)


def _play(job: Job) -> Record:
    """One episode, on a fresh env with a fresh policy, so that no order or worker can matter."""
    condition = job.condition
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # they were shown once, when the entrant was admitted
            policy = job.entrant.policy(make_env(condition.task), job.seed)
    except Exception as failure:
        if job.entrant.source == "shipped":
            raise
        outcome: Record = {"is_success": False, "error": f"when built: {describe(failure)}"}
        return outcome | dict.fromkeys(TIMES + COSTS) | {"versions": versions()}

    episode = run_episode(condition.true_env(job.seed), policy, job.seed)
    outcome = measure(episode) | {"versions": versions()}
    if job.seed == job.entrant.member == 0 and condition.disturbance is None:
        end = min(1.3 * outcome["swing_up_time"] + 1, episode.times[-1]) / condition.task.dt
        rows = np.unique(np.linspace(0, end, _TRACE_POINTS).astype(int))
        trace = np.array([episode.times, episode.energies, *episode.states.T[:2]])[:, rows]
        outcome["trace"] = dict(
            zip(("time", "energy", "q1", "q2"), trace.round(3).tolist(), strict=True)
        )
    return outcome
