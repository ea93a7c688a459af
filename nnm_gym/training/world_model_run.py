"""The sizes of `nnm-gym train world-model` on each rung of the ladder, and its checkpoint."""

import pickle
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import torch

from nnm_gym.controllers.learned.agent import RAW, Agent
from nnm_gym.envs.task import Task, make_env
from nnm_gym.physics.linear import linear_modes, slowness
from nnm_gym.physics.pendulum import Pendulum
from nnm_gym.support.checks import InputError, describe
from nnm_gym.support.files import replacing
from nnm_gym.support.progress import Report
from nnm_gym.support.spelling import limit_text
from nnm_gym.training.baselines import export
from nnm_gym.training.runs import RUNG_AGENTS, WORLD_CHECKPOINT, Evaluation, Run
from nnm_gym.training.world_model import Stage, WorldModelLearner

# For the paper's pendulum. Without the first stage's curiosity, the policy would settle for
# spinning at the right energy, and the model would never see the reward at the top.
LADDER = (
    # N·m, env steps, actions, rounds, updates, episode, hold, horizon
    Stage((4,), 22_500, 1_900_000, 15, 400, 125, 3, 50, curiosity=3.0),
    Stage((4,), 9_000, 1_500_000, 6, 600, 125, 3, 60),
    Stage((2,), 6_000, 1_500_000, 4, 600, 125, 3, 75),
    Stage((1,), 8_000, 1_500_000, 4, 600, 200, 4, 75),
    Stage((0.5,), 12_000, 3_000_000, 4, 1000, 400, 5, 115, forecast=150),
    Stage((0.2,), 16_500, 4_500_000, 3, 2000, 1000, 5, 180, forecast=150),
    Stage((0.1,), 26_000, 8_000_000, 4, 2000, 2000, 5, 250, forecast=150),
    Stage((0.05,), 50_000, 12_000_000, 4, 3000, 4000, 5, 350, forecast=150),
)
# The first rung of a chain, whose top takes several times as long to find.
_CHAINS_RUNG = (
    Stage((4,), 20_000, 2_000_000, 8, 600, 125, 3, 50, curiosity=3.0),
    *[Stage((4,), 24_000, 3_000_000, 8, 1000, 125, 3, 57, forecast=125)] * 5,
)
_LEAST_STEPS = 1000  # fewer would leave a round with next to none
_ROUNDING = 1 + 1e-6


def stages_of(run: Run) -> list[Stage]:
    """Return the stages down to the run's limit, from the top or from below its warm start.

    If the run has a length, each stage takes its usual share of that, in more or fewer rounds.
    """
    task, slow = run.task, slowness(run.task.pendulum)
    limit = _on_the_ladder(task, task.torque_limit)
    ladder = LADDER if task.links == 2 else _CHAINS_RUNG + LADDER[2:]
    above = [stage for stage in ladder if stage.torque_limit[0] > limit * _ROUNDING]
    rest = ladder[len(above) :] or [above.pop()]
    last = [
        x._replace(torque_limit=(limit,)) for x in rest if x.torque_limit == rest[0].torque_limit
    ]
    if run.warm_start:
        reached = _on_the_ladder(task, run.warm_start[-1].torque_limit)
        above, last = [x for x in above if x.torque_limit[0] * _ROUNDING < reached], last[-1:]
    if 0 < run.steps < _LEAST_STEPS:
        raise InputError(f"world-model needs --steps of {_LEAST_STEPS} or more")

    # Balancing must outpace the fastest fall, so that limits how long an action may be held.
    papers, own = (linear_modes(x).frequencies[-1] for x in (Pendulum(), task.pendulum))

    usual = sum(stage.env_steps for stage in above + last)
    steps, stages = run.steps or usual, []
    for stage in above + last:
        factor = stage.torque_limit[0] / limit
        stages.append(
            stage._replace(
                torque_limit=tuple(round(each * factor, 12) for each in task.torque_limit),
                env_steps=round(stage.env_steps * steps / usual),
                actions=round(stage.actions * steps / usual),
                rounds=max(round(stage.rounds * steps / usual), 1),
                episode=round(stage.episode * slow),
                hold=max(round(stage.hold * papers / own), 1),
                horizon=float(stage.horizon * slow),
                forecast=float(stage.forecast * slow),
            )
        )
    before_the_last = sum(stage.env_steps for stage in stages[:-1])
    return [*stages[:-1], stages[-1]._replace(env_steps=steps - before_the_last)]


def _on_the_ladder(task: Task, torque_limit: tuple[float, ...]) -> float:
    """The limit that is as weak for the paper's pendulum as this one is for the task's."""
    return max(torque_limit) * Pendulum().peak_gravity_torque / task.pendulum.peak_gravity_torque


class WorldModelRun:
    """Trains `world-model`, and resumes from the checkpoint in the run's folder.

    A warm start takes over the earlier run's steps, model and policy.
    """

    def __init__(self, run: Run, folder: Path, warm_start: Path | None) -> None:
        self._run, self._checkpoint = run, folder / WORLD_CHECKPOINT
        backend = "numba" if run.task.links == 2 else "mujoco"
        self._learner = learner = WorldModelLearner(
            lambda limit: make_env(run.task_at(limit), backend), stages_of(run), run.training_seed
        )
        self.evaluations: list[Evaluation] = []
        self.seconds = 0.0
        if self._checkpoint.exists():
            state = self._load(self._checkpoint)
            self.evaluations, self.seconds = state["evaluations"], state["seconds"]
            learner.stages = [Stage(*stage) for stage in state["stages"]]
            learner.rounds = len(self.evaluations)
        elif warm_start:
            self._load(warm_start / WORLD_CHECKPOINT)

    @property
    def steps(self) -> int:
        return self._learner.env_steps - sum(earlier.steps for earlier in self._run.warm_start)

    @property
    def _rounds(self) -> list[Stage]:
        """The stage of each round."""
        return [stage for stage in self._learner.stages for _ in range(stage.rounds)]

    @property
    def torque_limit(self) -> tuple[float, ...]:
        """That of the latest round."""
        return self._rounds[self._learner.rounds - 1].torque_limit

    def finished_rung(self) -> list[str]:
        """The name of the file for the agent, if the latest round was the last one of a rung."""
        to_come = self._rounds[self._learner.rounds :]
        name = limit_text(self.torque_limit)
        is_rung = name in (limit_text(stage.torque_limit) for stage in LADDER)
        is_last = all(stage.torque_limit != self.torque_limit for stage in to_come)
        return [f"{RUNG_AGENTS}/{name}.npz"] if is_rung and is_last else []

    def learn(self, report: Report, after_round: Callable[[], None]) -> None:
        work = [stage.actions / stage.rounds for stage in self._rounds]

        def end_round() -> None:
            after_round()
            report(sum(work[: self._learner.rounds]) / sum(work))

        report(sum(work[: self._learner.rounds]) / sum(work))
        self._learner.learn(end_round)

    def agent(self, provenance: Mapping[str, Any]) -> Agent:
        settings = {**provenance, "features": RAW, "activation": "silu", "output": "clip"}
        return export([self._learner.policy()], self._run.task_at(self.torque_limit), settings)

    def save(self, is_best: bool) -> None:
        state = {
            "evaluations": self.evaluations,
            "seconds": self.seconds,
            "stages": [tuple(stage) for stage in self._learner.stages],
            "learner": self._learner.state_dict(),
        }
        with replacing(self._checkpoint) as file:
            torch.save(state, file)

    def _load(self, path: Path) -> Any:
        try:
            state = torch.load(path, weights_only=True)
            self._learner.load_state_dict(state["learner"])
        except (OSError, RuntimeError, EOFError, KeyError, pickle.UnpicklingError) as error:
            raise InputError(f"{path} cannot be loaded ({describe(error)})") from error
        return state
