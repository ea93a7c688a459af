"""Run a suite: check the entrants, skip the stored episodes, and run the others in parallel."""

import dataclasses
import tempfile
import warnings
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nnm_gym.adapters import entrants_of, row_of
from nnm_gym.adapters.randomness import generators_restored
from nnm_gym.benchmark.folder import Folder
from nnm_gym.benchmark.growth import join
from nnm_gym.benchmark.jobs import Job, JobRunner
from nnm_gym.benchmark.published import published_records
from nnm_gym.benchmark.report import own_files, write_report
from nnm_gym.benchmark.results import Results
from nnm_gym.benchmark.roster import Roster
from nnm_gym.benchmark.settings import Settings, describe_condition, versions
from nnm_gym.benchmark.suites import SUITES, conditions_of, require_rungs
from nnm_gym.benchmark.summary import Summary, own_pendulum
from nnm_gym.benchmark.world import World, make_world
from nnm_gym.envs.backends import BACKENDS
from nnm_gym.physics.parameters import PendulumLike
from nnm_gym.support import limits
from nnm_gym.support.checks import InputError, one_of
from nnm_gym.support.files import PathLike, exclusive
from nnm_gym.support.parallel import Pool, open_pool
from nnm_gym.support.progress import Report, progress_bar

_ENV_SETTINGS = (
    "frame_skip",
    "time_limit",
    "start",
    "reset_noise_scale",
    "reward",
    "pendulum",
    "rig",
)

# Maps a row's name and a condition's index to a mask (agents, seeds) of the episodes left to run.
Missing = dict[tuple[str, int], NDArray[np.bool_]]


def run(
    suite: str = "quick",
    *,
    controllers: Sequence[str] | None = None,
    agents: Mapping[str, Any] | None = None,
    torque_limits: Sequence[Any] | None = None,
    seeds: int | None = None,
    out: PathLike | None = None,
    published: bool = False,
    replace: Sequence[str] = (),
    workers: int | None = None,
    scheduler: str | None = None,
    backend: str = "mujoco",
    true_pendulum: PendulumLike = None,
    env_wrappers: Sequence[Any] = (),
    **settings: Any,
) -> Results:
    """Benchmark controllers and agents from the same initial states.

    Each controller or named agent is one row of the results. A cell is one row under one condition,
    such as a torque limit and a start.

    Args:
        suite: "quick", "ladder", "paper", "standard", "encoder", "robustness", "unknown" or
            "one-motor".
        controllers: names of baselines or registered controllers, to run instead of the suite's. A
            name may end in "+estimator" or "+raw", to run with or without the state estimator, or
            in "+told", to be told each episode's true pendulum.
        agents: your own agents, by name. Each is a `Factory` or "package.module:factory", an object
            with `predict`, a function of the observation, a PyTorch module, the path of an agent's
            file or of a training run's folder, a pair (model or zip, `VecNormalize` or its file),
            or any of these in a `Wrapped`. A list of agents, the folder of a sweep, or the files
            that match a pattern are pooled into one row as its training seeds. A dict from torque
            limits to agents, or a pattern with "{limit}", gives a row other agents at each limit.
        torque_limits: the limits in N·m, instead of the suite's. Each is a number or a pair
            (shoulder, elbow).
        seeds: the number of episodes for each agent and condition, instead of the suite's.
        out: a folder for the episodes, tables and figures. If it already holds results, only the
            missing episodes are run, and new seeds, limits and rows are added to it.
        published: whether to use the baselines' episodes that ship with the package instead of
            running them, wherever the conditions are the same.
        replace: rows of this run whose stored episodes are discarded and run again.
        workers: the number of processes; by default, one for each core.
        scheduler: the address of a Dask scheduler to use instead of local processes.
        backend: "mujoco", or "numba" to simulate the episodes of a cell as a batch.
        true_pendulum: the pendulum to simulate, while every row is still set up for `pendulum`.
        env_wrappers: wrappers around the scored env, such as disturbances, innermost first. Each
            takes an env and returns one with the same spaces, or is the "package.module:name" of
            such a callable.
        **settings: arguments of the env: `frame_skip`, `time_limit`, `start`, `reset_noise_scale`,
            `reward`, `pendulum` or `rig`.

    Returns:
        The results. With `out`, they include the rows and conditions that it already held.
    """
    one_of("suite", suite, SUITES)
    one_of("backend", backend, BACKENDS)
    for key in settings:
        one_of("setting", key, _ENV_SETTINGS)
    world = make_world(true_pendulum, env_wrappers)
    if world.wrappers and backend != "mujoco":
        raise InputError(
            f"env wrappers need the mujoco back end: {backend} would ignore their forces"
        )
    if any(SUITES[suite].families) and (true_pendulum or settings.get("pendulum")):
        raise InputError(f"the suite {suite} draws its own pendulums, and takes no other")
    plain = conditions_of(SUITES[suite], torque_limits, seeds, settings)
    conditions = list(map(world.applied_to, plain))
    replaced = [replace] if isinstance(replace, str) else replace

    with generators_restored(), ExitStack() as stack:
        world.around(conditions[0].true_env(0)).close()  # fail early on a bad wrapper
        roster, optional = _roster(suite, controllers, agents or {})
        if suite == "ladder":
            require_rungs((x.task.torque_limit for x in plain), settings, "the run asks for")
            for name in roster.rows:
                require_rungs(roster.limits(name), settings, f"{name!r} has an agent for")
        for name in replaced:
            one_of("row to replace", name, roster.rows)
        episodes = sum(
            x.seeds * len(roster.places(name, x.task)) for x in conditions for name in roster.rows
        )
        limits.require_at_most("the number of episodes in all", episodes, limits.EPISODES)
        wanted = Settings(suite, versions(), conditions, {}, {}, backend)
        roster.fill(wanted, optional, published)

        pool = stack.enter_context(open_pool(workers, scheduler))
        folder = Folder(Path(out or stack.enter_context(tempfile.TemporaryDirectory())))
        folder.stored_settings()
        own_files(folder.path)
        stack.enter_context(exclusive(folder.path))
        joined = _prepare_folder(folder, wanted, replaced, roster)
        missing = _missing(folder, joined, wanted)
        _copy_published(folder, joined, missing)
        try:
            with progress_bar("Benchmark") as report:
                _run_missing(folder, joined, roster, world, missing, pool, report)
        except BaseException:
            if out is not None:
                with suppress(OSError, InputError):  # the first error is the one to report
                    write_report(Summary(folder.path), folder.path)
            raise
        results = Results(folder.path)
        if out is not None:
            write_report(results, folder.path)
    return results


def _roster(
    suite: str, controllers: Sequence[str] | None, agents: Mapping[str, Any]
) -> tuple[Roster, list[str]]:
    """Return the roster, and the names of the rows that the user did not ask for by name."""
    names = [controllers] if isinstance(controllers, str) else controllers
    own = entrants_of(agents)
    taken = {entrant.name for entrant in own}
    if clashes := taken & set(names or ()):
        raise InputError(
            f"the name {clashes.pop()!r} belongs to a baseline; give the agent another"
        )
    baselines = SUITES[suite].rows() if names is None else names
    for name in taken & set(baselines):
        warnings.warn(
            f"your agent {name!r} runs in place of the baseline of that name", stacklevel=3
        )
    rows = [name for name in dict.fromkeys(baselines) if name not in taken]
    entrants = [each for name in rows for each in row_of(name, SUITES[suite].pooled)] + own
    if not entrants:
        raise InputError("there is nothing to benchmark: name a controller or an agent")
    return Roster(entrants), rows if names is None else []


def _prepare_folder(
    folder: Folder, wanted: Settings, replaced: Collection[str], roster: Roster
) -> Settings:
    """Merge this run into the folder's settings, and return them. A refusal changes nothing."""
    settings = wanted
    if (stored := folder.stored_settings()) is not None:
        reached: dict[tuple[str, int], int] = {}
        for record in folder.records():
            cell = record["controller"], record["condition"]
            reached[cell] = max(reached.get(cell, 0), record["seed"] + 1)
        try:
            settings, outdated = join(stored, wanted, replaced, roster, reached)
        except InputError as error:
            raise InputError(f"{folder.path} {error}; nothing was changed") from None
        for (name, index), times in Summary(folder.path).times.items():
            if (name, index) not in outdated:
                plan = settings.plans[name][index]
                settings.plans[name][index] = dataclasses.replace(plan, finished=list(times.shape))
        if outdated:
            for path in own_files(folder.path):
                path.unlink(missing_ok=True)
            folder.remove(lambda record: (record["controller"], record["condition"]) in outdated)
    folder.write_settings(settings)
    folder.drop_unfinished_line()
    return settings


def _missing(folder: Folder, settings: Settings, wanted: Settings) -> Missing:
    """Find the episodes that the folder lacks, in the cells that this run asks for."""
    indices = set(map(settings.index_of, wanted.conditions))
    missing = {
        (name, index): np.ones((len(plan.agents), plan.seeds), bool)
        for name in wanted.rows
        for index, plan in settings.plans[name].items()
        if index in indices
    }
    for record in folder.records():
        if (cell := (record["controller"], record["condition"])) in missing:
            missing[cell][record["member"], record["seed"]] = False
    return {cell: episodes for cell, episodes in missing.items() if episodes.any()}


def _copy_published(folder: Folder, settings: Settings, missing: Missing) -> None:
    """Copy missing published episodes into the folder, and remove their cells from `missing`."""
    cells = [(name, i) for name, i in missing if settings.plans[name][i].published]
    if copied := {cell: missing.pop(cell) for cell in cells}:
        folder.append(
            record
            for record in published_records(settings)
            if (cell := (record["controller"], record["condition"])) in copied
            and copied[cell][record["member"], record["seed"]]
        )


def _run_missing(
    folder: Folder,
    settings: Settings,
    roster: Roster,
    world: World,
    missing: Missing,
    pool: Pool,
    report: Report,
) -> None:
    conditions = settings.conditions
    job_runner = JobRunner(roster.entrants, conditions, roster.admissions, settings.backend, world)
    total = sum(int(x.sum()) * conditions[cell[1]].task.max_steps for cell, x in missing.items())

    def jobs() -> Iterator[Job]:
        # Start the longest episodes first, so that the run does not end by waiting for one.
        for name, index in sorted(missing, key=lambda cell: -conditions[cell[1]].task.max_steps):
            places = roster.places(name, conditions[index].task)
            for place, seeds in zip(places, missing[name, index], strict=True):
                size = job_runner.episodes_per_job(place, index)
                for first in range(0, len(seeds), size):
                    if len(due := first + np.flatnonzero(seeds[first : first + size])):
                        yield Job(place, index, range(due[0], due[-1] + 1))

    done = 0
    for job, outcomes in pool.run(JobRunner.play, jobs(), job_runner):
        entrant, condition = roster.entrants[job.entrant], conditions[job.condition]
        name, member = entrant.name, entrant.member
        agent = settings.plans[name][job.condition].agents[member]
        who = {"controller": name, "member": member, "agent": agent}
        what = {"condition": job.condition, "settings": describe_condition(condition)}
        how = {"backend": settings.backend, "versions": versions()}
        new = [
            who | {"seed": seed} | what | own_pendulum(condition, seed) | outcome | how
            for seed, outcome in zip(job.seeds, outcomes, strict=True)
            if missing[name, job.condition][member, seed]
        ]
        folder.append(new)
        done += len(new) * condition.task.max_steps
        report(done / total)
