"""Jobs, each of which runs some episodes of one cell.

A job returns the same records in any process. A worker that would differ stops the run.
"""

import functools
import hashlib
import sys
import tempfile
import threading
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext, suppress
from dataclasses import replace
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path
from typing import Any, NamedTuple

import nnm_gym
from nnm_gym import assets, controllers
from nnm_gym.adapters import Entrant
from nnm_gym.benchmark import paper
from nnm_gym.benchmark.conditions import Condition
from nnm_gym.benchmark.world import World
from nnm_gym.envs.making import make_env
from nnm_gym.envs.task import Task
from nnm_gym.episodes import admission
from nnm_gym.episodes.admission import Admission
from nnm_gym.episodes.arenas import BatchArena, Step
from nnm_gym.episodes.episode import Referee, play, run_episode, trace
from nnm_gym.episodes.players import BATCHED, INTERLEAVED, SEQUENTIAL, BatchFailed, players_of
from nnm_gym.episodes.scorecard import metrics
from nnm_gym.physics.stored import cache_folder
from nnm_gym.support.cache import cache_in
from nnm_gym.support.checks import InputError, Unsupported, describe, is_machine_fault
from nnm_gym.support.compat import jax_in_float64

# For the numba back end. The sizes are fixed, since rounding may depend on the size of a batch.
EPISODES_PER_JOB = {BATCHED: 1024, INTERLEAVED: 128, SEQUENTIAL: 1}
# On MuJoCo only shipped controllers are batched, as their results are bit-identical in a batch.
_MUJOCO_EPISODES_PER_JOB = 10
_AT_REST = 1e-12  # rad and rad/s from upright: ten times the rounding noise

# The module names of the libraries that an episode may depend on.
_LIBRARIES = (
    "gymnasium",
    "mujoco",
    "numpy",
    "numba",
    "scipy",
    "torch",
    "stable_baselines3",
    "sb3_contrib",
    "jax",
)

# Agents may share the global generators, so a worker with several threads plays one job at a time.
_JOB_LOCK = threading.Lock()

Outcome = dict[str, Any]


class Job(NamedTuple):
    entrant: int  # an index into `JobRunner.entrants`
    condition: int  # an index into `JobRunner.conditions`
    seeds: range


class JobRunner:
    """Runs jobs, and holds everything that they need. It is sent to each worker once.

    Its pickle also carries the main process's cached plans and modes, and the versions that a
    worker must match.
    """

    def __init__(
        self,
        entrants: Sequence[Entrant],
        conditions: Sequence[Condition],
        admissions: Mapping[tuple[int, Task], Admission],
        backend: str,
        world: World,
    ) -> None:
        self.entrants, self.conditions = entrants, conditions
        self.admissions, self.backend, self.world = admissions, backend, world
        self._jax_x64 = "jax" in sys.modules and sys.modules["jax"].config.jax_enable_x64
        self._sent: tuple[dict[str, str], dict[tuple[str, str], bytes]] | None = None

    def __getstate__(self) -> dict[str, Any]:
        folders = {cache_folder(each.task.pendulum) for each in self.conditions}
        files = {
            (x.parent.name, x.name): x.read_bytes() for each in folders for x in each.glob("*.npz")
        }
        return vars(self) | {"_sent": (_installed(), files)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._cache, self._checked = tempfile.TemporaryDirectory(), set[tuple[int, Task]]()
        for (folder, name), data in state["_sent"][1].items():
            Path(self._cache.name, folder).mkdir(exist_ok=True)
            Path(self._cache.name, folder, name).write_bytes(data)

    def episodes_per_job(self, entrant: int, condition: int) -> int:
        """The largest number of episodes in one job of this entrant and condition."""
        batching = self.admissions[entrant, self.conditions[condition].task].batching
        if self.world.wrappers or _ends_at_rest(self.entrants[entrant], self.conditions[condition]):
            return 1
        if self.entrants[entrant].is_told:
            return 1
        if self.backend == "numba":
            return EPISODES_PER_JOB[batching]
        is_exact_in_a_batch = self.entrants[entrant].is_shipped and batching == BATCHED
        return _MUJOCO_EPISODES_PER_JOB if is_exact_in_a_batch else 1

    def play(self, job: Job) -> list[Outcome]:
        """Run a job on fresh envs and policies, so that neither job order nor worker matters."""
        entrant, condition = self.entrants[job.entrant], self.conditions[job.condition]
        with (
            _JOB_LOCK,
            warnings.catch_warnings(),
            self._matching_main_process(job.entrant, condition.task),
        ):
            warnings.simplefilter("ignore")  # they were shown once, when the entrant was admitted
            batching = self.admissions[job.entrant, condition.task].batching
            is_batch = self.episodes_per_job(job.entrant, job.condition) > 1
            if is_batch and (self.backend == "numba" or len(job.seeds) > 1):
                with suppress(BatchFailed):
                    return _play_batch(entrant, condition, job.seeds, batching, self.backend)
            return [_play_one(entrant, condition, x, self.backend, self.world) for x in job.seeds]

    @contextmanager
    def _matching_main_process(self, place: int, task: Task) -> Iterator[None]:
        """On a worker, use the main process's cache, and require the same versions and actions."""
        if self._sent is None:
            with _one_torch_thread():
                yield
            return
        precision = jax_in_float64() if self._jax_x64 else nullcontext()
        with cache_in(Path(self._cache.name)), _one_torch_thread(), precision:
            if (place, task) not in self._checked:
                self._require_same_versions(self._sent[0])
                with warnings.catch_warnings(action="ignore"):
                    found = admission.admit(self.entrants[place], task)
                self._require_same_versions(self._sent[0])  # `admit` may import more libraries
                if found.behaviour_digest != self.admissions[place, task].behaviour_digest:
                    raise InputError(
                        f"{self.entrants[place].name!r} acts differently on a worker than here: "
                        "give the workers the same files, modules and kind of processor"
                    )
                self._checked.add((place, task))
            yield

    @staticmethod
    def _require_same_versions(wanted: dict[str, str]) -> None:
        for name, found in _installed().items():
            if (name in sys.modules or name not in _LIBRARIES) and wanted.get(name, found) != found:
                raise InputError(
                    f"a worker has {name} {found}, but this command has {wanted[name]}: "
                    "install the same version on both"
                )


@functools.cache
def _installed() -> dict[str, str]:
    # In a clone, two of the package's folders stand beside it.
    package = Path(nnm_gym.__file__).parent
    parts = {path.name: path for path in package.iterdir()}
    parts |= {"controllers": Path(controllers.__file__).parent, "assets": assets.FOLDER}
    code = hashlib.sha256()
    for _, part in sorted(parts.items()):
        for path in (part, *sorted(part.rglob("*"))):
            if path.suffix in (".py", ".xml"):
                code.update(path.read_bytes().replace(b"\r\n", b"\n"))
    found = {"nnm-gym": nnm_gym.__version__, "nnm-gym's code": code.hexdigest()[:8]}
    found["Python"] = "{}.{}".format(*sys.version_info)
    for name in _LIBRARIES:
        with suppress(PackageNotFoundError):
            found[name] = version(name)
    return found


@contextmanager
def _one_torch_thread() -> Iterator[None]:
    """Limit PyTorch to one thread, as on a worker. More threads would sum in another order."""
    if (torch := sys.modules.get("torch")) is None or (threads := torch.get_num_threads()) == 1:
        yield
        return
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(threads)


def _ends_at_rest(entrant: Entrant, condition: Condition) -> bool:
    """Whether the episode may end early, once the pendulum is at rest upright.

    This applies to the paper's experiment, which would spend most of its time holding still.
    """
    is_ours = entrant.is_shipped and not condition.is_altered
    return is_ours and paper.is_paper_experiment(entrant.name, condition.task)


def _is_at_rest(step: Step) -> bool:
    if not step.info["is_success"]:
        return False
    _, sin1, _, sin2, v1, v2 = step.observations[0].tolist()
    return max(abs(sin1), abs(sin2), abs(v1), abs(v2)) < _AT_REST


def _play_one(
    entrant: Entrant, condition: Condition, seed: int, backend: str, world: World
) -> Outcome:
    task = condition.task
    if entrant.is_told:
        task = replace(task, pendulum=condition.true_pendulum(seed))
    try:
        policy = entrant.policy(make_env(task), seed)
    except Unsupported as refusal:  # of this seed's pendulum
        return metrics({}, f"when built: {refusal}", ())
    except Exception as failure:
        if entrant.is_shipped or is_machine_fault(failure):
            raise
        return metrics({}, f"when built: {describe(failure)}", ())
    env = world.around(condition.true_env(seed, backend))
    until = _is_at_rest if _ends_at_rest(entrant, condition) else None
    episode = run_episode(env, policy, seed, view=entrant.view(condition.task), until=until)
    return _with_trace(episode.metrics, entrant, condition, seed, episode.states)


def _play_batch(
    entrant: Entrant, condition: Condition, seeds: range, batching: str, backend: str
) -> list[Outcome]:
    task, pendulums = condition.task, [condition.true_pendulum(seed) for seed in seeds]
    players = players_of(entrant, task, seeds, batching, times_single_calls=backend == "mujoco")
    arena = BatchArena(task, seeds, backend, pendulums, condition.batch_disturbance(seeds))
    first, (_, *others) = play(Referee(arena), players)
    return [_with_trace(first.metrics, entrant, condition, seeds.start, first.states), *others]


def _with_trace(
    outcome: Outcome, entrant: Entrant, condition: Condition, seed: int, states: Any
) -> Outcome:
    if seed == entrant.member == 0 and condition.disturbance is None:
        outcome["trace"] = trace(condition.task, states, outcome["swing_up_time"])
    return outcome
