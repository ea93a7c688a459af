"""A job is some episodes of one cell. It gives the same records in any process, or is refused."""

import functools
import hashlib
import sys
import tempfile
import threading
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext, suppress
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path
from typing import Any, NamedTuple

import nnm_gym
from nnm_gym import assets, controllers
from nnm_gym.benchmark import paper
from nnm_gym.benchmark.conditions import Condition, make_env
from nnm_gym.benchmark.entrants import Entrant
from nnm_gym.benchmark.running import admission
from nnm_gym.benchmark.running.admission import Admission
from nnm_gym.benchmark.running.batch import BatchFailed, run_batch
from nnm_gym.benchmark.running.episode import measure, metrics, run_episode, trace
from nnm_gym.benchmark.running.trials import ABREAST, BATCHED, IN_TURN
from nnm_gym.benchmark.world import World
from nnm_gym.envs.task import Task
from nnm_gym.physics.model import untimed
from nnm_gym.physics.stored import cache_folder
from nnm_gym.support.cache import cache_in
from nnm_gym.support.checks import InputError, describe, is_machine_fault
from nnm_gym.support.compat import jax_in_float64

# Episodes a job on the numba back end. They are fixed, since a batch may round by its size.
BLOCKS = {BATCHED: 1024, ABREAST: 128, IN_TURN: 1}
# And on MuJoCo, for our own controllers, whose episodes are the same in a batch to the last bit.
_MUJOCO_BLOCK = 10

# The libraries that an episode may depend on, by their modules.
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
_TURN = threading.Lock()

Outcome = dict[str, Any]


class Job(NamedTuple):
    entrant: int  # places in the `Programme`
    condition: int
    seeds: range


class Programme:
    """All that the jobs of a run need. It goes to each worker once.

    With it travel the plans and the modes in the command's cache, and what a worker must match.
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

    def block(self, entrant: int, condition: int) -> int:
        """How many episodes make a job."""
        pace = self.admissions[entrant, self.conditions[condition].task].pace
        if self.world.wrappers or _ends_at_rest(self.entrants[entrant], self.conditions[condition]):
            return 1
        if self.backend == "numba":
            return BLOCKS[pace]
        return _MUJOCO_BLOCK if self.entrants[entrant].is_shipped and pace == BATCHED else 1

    def play(self, job: Job) -> list[Outcome]:
        """Each episode has a fresh env and policy, so that no order or worker can matter."""
        entrant, condition = self.entrants[job.entrant], self.conditions[job.condition]
        with _TURN, warnings.catch_warnings(), self._as_at_home(job.entrant, condition.task):
            warnings.simplefilter("ignore")  # they were shown once, when the entrant was admitted
            pace = self.admissions[job.entrant, condition.task].pace
            is_batch = self.block(job.entrant, job.condition) > 1
            if is_batch and (self.backend == "numba" or len(job.seeds) > 1):
                with suppress(BatchFailed), untimed():
                    return _play_batch(entrant, condition, job.seeds, pace, self.backend)
            return [_play_one(entrant, condition, x, self.backend, self.world) for x in job.seeds]

    @contextmanager
    def _as_at_home(self, place: int, task: Task) -> Iterator[None]:
        """On a worker: use the command's cache, and refuse to differ from it in anything else."""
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
                self._require_same_versions(self._sent[0])  # building may have imported more
                if found.conduct != self.admissions[place, task].conduct:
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
                    f"a worker has {name} {found}, and this command {wanted[name]}: "
                    "install the same on both"
                )


@functools.cache
def _installed() -> dict[str, str]:
    folders = {path.name: path for path in Path(nnm_gym.__file__).parent.iterdir()}
    folders |= {"controllers": Path(controllers.__file__).parent, "assets": assets.FOLDER}
    code = hashlib.sha256()
    for name in sorted(folders):
        for path in sorted(folders[name].rglob("*.py")):
            code.update(path.read_bytes().replace(b"\r\n", b"\n"))
    found = {"nnm-gym": nnm_gym.__version__, "nnm-gym's code": code.hexdigest()[:8]}
    found["Python"] = "{}.{}".format(*sys.version_info)
    for name in _LIBRARIES:
        with suppress(PackageNotFoundError):
            found[name] = version(name)
    return found


@contextmanager
def _one_torch_thread() -> Iterator[None]:
    """As on a worker: more threads sum in another order."""
    if (torch := sys.modules.get("torch")) is None or (threads := torch.get_num_threads()) == 1:
        yield
        return
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(threads)


def _ends_at_rest(entrant: Entrant, condition: Condition) -> bool:
    """Most of the paper's experiment would be spent in a hold where nothing moves any more."""
    is_ours = entrant.is_shipped and not condition.is_altered
    return is_ours and paper.is_the_experiment(entrant.name, condition.task)


def _play_one(
    entrant: Entrant, condition: Condition, seed: int, backend: str, world: World
) -> Outcome:
    try:
        policy = entrant.policy(make_env(condition.task), seed)
    except Exception as failure:
        if entrant.is_shipped or is_machine_fault(failure):
            raise
        return metrics({}, f"when built: {describe(failure)}", ())
    env = world.around(condition.true_env(seed, backend))
    view, until_at_rest = entrant.view(condition.task), _ends_at_rest(entrant, condition)
    episode = run_episode(env, policy, seed, view=view, until_at_rest=until_at_rest)
    return _traced(measure(episode), entrant, condition, seed, episode.states)


def _play_batch(
    entrant: Entrant, condition: Condition, seeds: range, pace: str, backend: str
) -> list[Outcome]:
    env = make_env(condition.task)
    try:
        policies = [entrant.policy(env, seed) for seed in seeds[: 1 if pace == BATCHED else None]]
    except Exception as failure:
        raise BatchFailed from failure
    (first, *others), states = run_batch(condition, policies, seeds, backend)
    return [_traced(first, entrant, condition, seeds.start, states), *others]


def _traced(
    outcome: Outcome, entrant: Entrant, condition: Condition, seed: int, states: Any
) -> Outcome:
    if seed == entrant.member == 0 and condition.disturbance is None:
        outcome["trace"] = trace(condition.task, states, outcome["swing_up_time"])
    return outcome
