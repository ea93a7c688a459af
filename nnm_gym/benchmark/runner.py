"""Run a suite: admit the entrants, skip the episodes that a folder has, and spread the rest."""

import tempfile
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

from nnm_gym.benchmark.conditions import Condition
from nnm_gym.benchmark.entrants import Entrant, entrants_of, row_of
from nnm_gym.benchmark.entrants.freezing import digest
from nnm_gym.benchmark.folder import Folder, Settings, describe_condition, versions
from nnm_gym.benchmark.report.files import write_summaries
from nnm_gym.benchmark.results import Results
from nnm_gym.benchmark.running.admission import Admission, admit
from nnm_gym.benchmark.running.jobs import Job, Programme
from nnm_gym.benchmark.suites import SUITES, conditions_of
from nnm_gym.envs.backends import BACKENDS
from nnm_gym.envs.task import Task
from nnm_gym.support.checks import InputError, Unsupported, one_of
from nnm_gym.support.files import PathLike
from nnm_gym.support.parallel import Pool, open_pool
from nnm_gym.support.progress import Report, progress_bar

_ENV_SETTINGS = ("frame_skip", "time_limit", "start", "reset_noise_scale", "reward", "pendulum")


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
    backend: str = "mujoco",
    **settings: Any,
) -> Results:
    """Benchmark controllers and agents, from the same starts.

    Args:
        suite: "quick", "paper", "standard", "robustness" or "one-motor".
        controllers: names of baselines or of registered controllers, in place of the suite's.
        agents: your own, by name. Each is an object with `predict`, a function of the observation,
            a PyTorch module, the path of an agent's file or of a run's folder, a pair (model or
            zip, VecNormalize or its file), "package.module:factory", or any of those in a
            `Wrapped`. A list of them is the training seeds of one row.
        torque_limits: in place of the suite's; each a number or a pair.
        seeds: episodes for each condition, in place of the suite's number.
        out: a folder for the episodes, the summaries and the report. A run resumes there.
        workers: processes; by default, one a core.
        scheduler: the address of a Dask scheduler, to use in their place.
        backend: "mujoco", or "numba" to step all of a cell's episodes at once.
        **settings: arguments of the env, such as `pendulum` or `frame_skip`.
    """
    one_of("suite", suite, SUITES)
    one_of("backend", backend, BACKENDS)
    for key in settings:
        one_of("setting", key, _ENV_SETTINGS)
    conditions = conditions_of(SUITES[suite], torque_limits, seeds, settings)
    names = [controllers] if isinstance(controllers, str) else controllers
    own = entrants_of(agents or {})
    taken = {entrant.name for entrant in own}
    if clashes := taken & set(names or ()):
        raise InputError(
            f"the name {clashes.pop()!r} belongs to a baseline; give the agent another"
        )
    baselines = SUITES[suite].rows() if names is None else names
    rows = (name for name in dict.fromkeys(baselines) if name not in taken)
    entrants = [each for name in rows for each in row_of(name, SUITES[suite].pooled)]
    optional = len(entrants) if names is None else 0
    entrants += own
    if not entrants:
        raise InputError("there is nothing to benchmark: name a controller or an agent")
    wanted = Settings(suite, versions(), conditions, {}, {}, backend)
    programme = Programme(entrants, conditions, _admit_all(wanted, entrants, optional), backend)

    with ExitStack() as stack:
        pool = stack.enter_context(open_pool(workers, scheduler))
        folder = Folder(Path(out or stack.enter_context(tempfile.TemporaryDirectory())))
        stack.enter_context(folder.claimed(wanted))
        with progress_bar("Benchmark") as report:
            _run_missing(folder, programme, wanted, pool, report)
        results = Results(folder.path)
        if out is not None:
            write_summaries(results, folder.path)
    return results


def _admit_all(
    settings: Settings, entrants: list[Entrant], optional: int
) -> dict[tuple[int, Task], Admission]:
    """Try every entrant on every task, so that bad input stops the run before it starts, and note
    in `settings` what was found. The first `optional` were not asked for, and may sit out all."""
    conditions: list[Condition] = settings.conditions
    admissions, groups = {}, dict[str, set[str | None]]()
    for place, entrant in enumerate(entrants):
        name, admitted, reasons = entrant.name, dict[Task, Admission](), dict[int, str]()
        for task in dict.fromkeys(condition.task for condition in conditions):
            try:
                admitted[task] = admissions[place, task] = admit(entrant, task)
            except Unsupported as error:
                reasons |= {i: str(error) for i, c in enumerate(conditions) if c.task == task}
        if not admitted and place >= optional:
            raise Unsupported(reasons[0])
        fingerprints = (each.fingerprint.encode() for each in admitted.values())
        settings.rows.setdefault(name, []).append(digest(*fingerprints))
        settings.skipped.setdefault(name, {}).update(reasons)
        notes = [
            *settings.notes.get(name, ()),
            *(x for each in admitted.values() for x in each.notes),
        ]
        settings.notes[name] = list(dict.fromkeys(notes))
        for index, condition in enumerate(conditions):
            if (found := admitted.get(condition.task)) and found.served:
                settings.served.setdefault(name, {})[index] = found.served
            if found and found.label:
                settings.labels[name] = found.label
        groups.setdefault(name, set()).update(each.group for each in admitted.values())
    for name, kinds in groups.items():
        if len(kinds) == 1 and (group := kinds.pop()):  # a row of mixed agents has none
            settings.groups[name] = group
    if all(len(reasons) == len(conditions) for reasons in settings.skipped.values()):
        raise Unsupported(settings.skipped[entrants[0].name][0])
    return admissions


def _run_missing(
    folder: Folder, programme: Programme, settings: Settings, pool: Pool, report: Report
) -> None:
    conditions, entrants = programme.conditions, programme.entrants
    places = {(entrant.name, entrant.member): place for place, entrant in enumerate(entrants)}
    missing = {
        (place, index): np.ones(condition.seeds, bool)
        for place, entrant in enumerate(entrants)
        for index, condition in enumerate(conditions)
        if index not in settings.skipped[entrant.name]
    }
    for record in folder.records():
        if (
            cell := (places.get((record["controller"], record["member"]), -1), record["condition"])
        ) in missing:
            missing[cell][record["seed"]] = False
    total = sum(seeds.sum() * conditions[cell[1]].task.max_steps for cell, seeds in missing.items())

    def jobs() -> Iterator[Job]:
        # The longest first, so that no core is left with one at the end.
        for place, index in sorted(missing, key=lambda cell: -conditions[cell[1]].task.max_steps):
            seeds, block = range(conditions[index].seeds), programme.block(place, index)
            for first in seeds[::block]:
                if missing[place, index][first : first + block].any():
                    yield Job(place, index, seeds[first : first + block])

    done = 0
    for job, outcomes in pool.run(Programme.play, jobs(), programme):
        entrant, condition = entrants[job.entrant], conditions[job.condition]
        name, member = entrant.name, entrant.member
        who = {"controller": name, "member": member, "agent": settings.rows[name][member]}
        what = {"condition": job.condition, "settings": describe_condition(condition)}
        how = {"backend": settings.backend, "versions": versions()}
        new = [
            who | {"seed": seed} | what | outcome | how
            for seed, outcome in zip(job.seeds, outcomes, strict=True)
            if missing[job.entrant, job.condition][seed]
        ]
        folder.append(new)
        done += len(new) * condition.task.max_steps
        report(done / total)
