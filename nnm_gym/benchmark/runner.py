"""Run a suite: decide which episodes it needs, and play those that are not stored yet."""

import functools
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from nnm_gym.agents.admission import admit
from nnm_gym.agents.entrant import Entrant, generators_restored
from nnm_gym.agents.rows import entrants_of, row_of
from nnm_gym.agents.world import World, make_world
from nnm_gym.benchmark import folder
from nnm_gym.benchmark.conditions import Condition
from nnm_gym.benchmark.episodes import FORMAT_VERSION, Episode, Place, Request, Settings, Stored
from nnm_gym.benchmark.jobs import Job, play_all, versions
from nnm_gym.benchmark.ladder import STARTS
from nnm_gym.benchmark.report import own_files, write_report
from nnm_gym.benchmark.results import Results
from nnm_gym.benchmark.suites import SUITES, conditions_of, require_rungs
from nnm_gym.envs.task import BACKENDS
from nnm_gym.physics.parameters import PendulumLike
from nnm_gym.support import limits
from nnm_gym.support.checks import InputError, Unsupported, one_of
from nnm_gym.support.files import PathLike, exclusive
from nnm_gym.support.parallel import Pool, open_pool
from nnm_gym.support.progress import progress_bar
from nnm_gym.support.spelling import limit_text

_SETTINGS = ("frame_skip", "time_limit", "start", "reset_noise_scale", "reward", "pendulum", "rig")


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

    Args:
        suite: "quick", "ladder", "ladder-anywhere", "paper", "standard", "encoder", "robustness",
            "unknown" or "one-motor".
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
            `reward`, `pendulum` or `rig`; or `links`, for `WeakPendulumChain-v0`.

    Returns:
        The results. With `out`, they include the rows and conditions that it already held.
    """
    one_of("suite", suite, SUITES)
    one_of("backend", backend, BACKENDS)
    for key in settings:
        one_of("setting", key, (*_SETTINGS, "links"))
    world = make_world(true_pendulum, env_wrappers)
    if world.wrappers and backend != "mujoco":
        raise InputError(f"env wrappers need the mujoco back end: {backend} ignores their forces")
    if any(SUITES[suite].families) and (true_pendulum or settings.get("pendulum")):
        raise InputError(f"the suite {suite} draws its own pendulums, and takes no other")
    conditions = [x.within(world) for x in conditions_of(suite, torque_limits, seeds, settings)]
    replaced = [replace] if isinstance(replace, str) else replace
    named = [controllers] if isinstance(controllers, str) else controllers
    optional = SUITES[suite].rows(conditions[0].task.links) if named is None else []

    with generators_restored(), ExitStack() as stack:
        world.env(conditions[0].task, backend=backend).close()  # fail early on a bad wrapper
        pooled = SUITES[suite].pooled
        entrants = [x for name in dict.fromkeys(named or optional) for x in row_of(name, pooled)]
        entrants += entrants_of(agents or {})
        if suite in STARTS:
            asked = [x.task.torque_limit for x in conditions]
            require_rungs(asked + [x.limit for x in entrants if x.limit], settings)
        for name in replaced:
            one_of("row to replace", name, dict.fromkeys(x.name for x in entrants))
        pool = stack.enter_context(open_pool(workers, scheduler))
        roster = _Roster(entrants, world, backend, pool, scheduler is not None)
        requests = roster.requests(conditions, optional, published)
        wanted = Settings(suite=suite, versions=versions(), backend=backend, requests=requests)

        path = None if out is None else Path(out)
        stored = _claim(path, wanted, replaced, roster, stack) if path else Stored(wanted, [])
        for episodes in _missing(stored, wanted, roster):
            stored.episodes.extend(episodes)
            if path:
                folder.append(path, episodes)
        results = Results(stored)
        if path:
            write_report(results, path)
    return results


@dataclass
class _Roster:
    """Who plays in each cell, and where. Each agent is tried first, so bad input fails early."""

    _entrants: Sequence[Entrant]
    _world: World
    _backend: str
    _pool: Pool
    _is_remote: bool

    def __post_init__(self) -> None:
        self._admit = functools.cache(admit)

    def jobs(self, name: str, condition: Condition) -> list[Job]:
        """A job for each agent of a cell, still without its seeds."""
        task, backend = condition.task, self._backend
        row = [x for x in self._entrants if x.name == name and x.serves(task)]
        return [Job(x, self._admit(x, task, backend), condition, self._world, backend) for x in row]

    def requests(
        self, conditions: list[Condition], optional: Collection[str], published: bool
    ) -> list[Request]:
        """A row that can play nowhere is an error, unless it is `optional`."""
        total = sum(x.seeds for x in conditions for each in self._entrants if each.serves(x.task))
        limits.require_at_most("the number of episodes in all", total, limits.EPISODES)
        requests = []
        for name in dict.fromkeys(each.name for each in self._entrants):
            request = self._published_or_own if published else self.own
            row = [request(name, condition) for condition in conditions]
            if name not in optional and all(each.skipped for each in row):
                raise Unsupported(row[0].skipped)
            requests += row
        if all(each.skipped for each in requests):
            raise Unsupported(requests[0].skipped if requests else "name a controller or an agent")
        return requests

    def own(self, name: str, condition: Condition) -> Request:
        """Ask for a cell to be played in this run."""
        row = [each for each in self._entrants if each.name == name]
        served = tuple(dict.fromkeys(each.limit for each in row if each.limit))
        request = Request(name, condition, condition.seeds, (), None, served, row[0].is_shipped)
        try:
            sources = tuple(job.admission.agent for job in self.jobs(name, condition))
        except Unsupported as reason:
            return replace(request, skipped=str(reason))
        absent = f"{name!r} has no agent for {limit_text(condition.task.torque_limit)} N·m"
        return replace(request, agents=sources, skipped=None if sources else absent)

    def _published_or_own(self, name: str, condition: Condition) -> Request:
        """Prefer the published cell with the same agents and condition, if it has enough seeds."""
        settings = folder.published().settings
        row = [each for each in self._entrants if each.name == name and each.is_shipped]
        for each in settings.rows.get(name, ()) if settings.backend == self._backend else ():
            is_alike = each.condition == condition and len(each.agents) in (0, len(row))
            if row and is_alike and each.seeds >= condition.seeds:
                return replace(each, seeds=condition.seeds, finished=(0, 0))
        return self.own(name, condition)

    def play(self, requests: Iterable[Request], todo: Collection[Any]) -> Iterator[list[Episode]]:
        """Yield the episodes with the keys in `todo`, as they are finished."""
        own = ((x, job) for x in requests if x.agents for job in self.jobs(*x.place))
        jobs = [batch for x, job in own for batch in job.batches(x.seeds, todo)]
        # Start the longest episodes first, so that the run does not end by waiting for one.
        jobs.sort(key=lambda job: -job.condition.task.max_steps)
        done, total = 0, sum(len(job.seeds) * job.condition.task.max_steps for job in jobs)
        with progress_bar("Benchmark") as report:
            for job, episodes in play_all(jobs, self._pool, self._is_remote):
                yield [each for each in episodes if each.key in todo]
                done += len(job.seeds) * job.condition.task.max_steps
                report(done / total)


def _claim(
    path: Path, wanted: Settings, replaced: Collection[str], roster: _Roster, stack: ExitStack
) -> Stored:
    """Lock a folder, add this run's requests to it, and return it. A refusal changes nothing."""
    folder.require_own_records(path)
    outdated = own_files(path)
    stack.enter_context(exclusive(path))
    stored = folder.read(path) if (path / folder.SETTINGS).exists() else None
    try:
        joined = _joined(stored, wanted, replaced, roster) if stored else Stored(wanted, [])
    except InputError as error:
        raise InputError(f"{path} {error}; nothing was changed") from None
    for each in outdated:
        each.unlink(missing_ok=True)
    folder.write(path, joined)
    return joined


def _joined(stored: Stored, wanted: Settings, replaced: Collection[str], roster: _Roster) -> Stored:
    """Add a run's requests to the stored ones, and leave out the episodes that they outdate."""
    if (stored.settings.format_version, stored.settings.versions) != (FORMAT_VERSION, versions()):
        raise InputError("has results of other versions; run in a new folder, and merge by report")
    stored.settings.require_like(wanted)
    requests, cells = {each.place: each for each in stored.settings.requests}, stored.cells()
    outdated = {place for place in requests if place[0] in replaced}
    for name in wanted.rows.keys() - replaced:
        outdated |= _given_up(stored, name, wanted.rows[name], roster)
    requests = {place: each for place, each in requests.items() if place not in outdated}
    for new in wanted.requests:
        if (old := requests.get(new.place)) and old.agents:
            cell = cells.get(new.place, [[]])
            seeds = max(new.seeds, len(cell[0]))
            if new.skipped or (old.published and seeds <= old.seeds):
                continue
            if old.published and not new.published:  # a cell's episodes have one origin
                outdated.add(new.place)
            elif new.published and not old.published:
                new = roster.own(*new.place)
            new = replace(new, seeds=seeds, finished=(len(cell), len(cell[0])))
        requests[new.place] = new
    episodes = [x for x in stored.episodes if (x.controller, x.condition) not in outdated]
    return Stored(wanted.asking(requests.values()), episodes)


def _given_up(stored: Stored, name: str, new: Sequence[Request], roster: _Roster) -> set[Place]:
    """The empty cells of a row's earlier agents. Raises if it has episodes of other agents.

    An agent that no hash identifies must play its stored episodes again, with the same outcomes.
    """
    row = stored.settings.rows.get(name, ())
    doubted = {old.place for old in row if not all(each.continues(old) for each in new)}
    outcomes = {x.key: x.outcome for x in stored.episodes if x.key[:2] in doubted}
    remedy = f"choose another name, or discard them by --replace {name} or replace=[{name!r}]"
    if not outcomes.keys() <= _keys(new):
        raise InputError(f"has episodes that may be of another agent named {name!r}; {remedy}")
    for episodes in roster.play(new, outcomes) if outcomes else ():
        if any(each.outcome != outcomes[each.key] for each in episodes):
            raise InputError(f"has episodes of another agent named {name!r}; {remedy}")
    return doubted - {key[:2] for key in outcomes}


def _keys(requests: Sequence[Request]) -> set[tuple[Any, ...]]:
    return {(*x.place, *at) for x in requests for at in np.ndindex(len(x.agents), x.seeds)}


def _missing(stored: Stored, wanted: Settings, roster: _Roster) -> Iterator[list[Episode]]:
    """Yield the episodes that this run asks for and `stored` lacks, as they are finished."""
    places = {each.place for each in wanted.requests if each.agents}
    requests = [each for each in stored.settings.requests if each.place in places]
    todo = _keys(requests) - {each.key for each in stored.episodes}
    if shipped := {each.place for each in requests if each.published}:
        yield [x for x in folder.published().episodes if x.key in todo and x.key[:2] in shipped]
    yield from roster.play((x for x in requests if not x.published), todo)
