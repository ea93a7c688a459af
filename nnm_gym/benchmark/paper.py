"""The published times of Sachtler et al., arXiv:2404.08478, Table II."""

import math

from nnm_gym.envs.task import Task
from nnm_gym.physics.pendulum import Pendulum

LIMITS = (0.5, 0.3, 0.2, 0.1, 0.05, 0.02)  # N·m

# t_end in s for each mode and limit; infinite where the paper's swing-up failed.
TIMES = {
    1: (15.07, 23.03, 30.47, 60.774, 124.05, 265.91),
    2: (8.67, 13.03, 18.94, math.inf, math.inf, math.inf),
}
# The mode of each row that repeats the experiment: as published, and then our improved version.
MODES = {"nnm-paper-mode1": 1, "nnm-mode1": 1, "nnm-paper-mode2": 2, "nnm-mode2": 2}


def is_paper_experiment(controller: str, task: Task) -> bool:
    """Whether this is one of the paper's runs: at 1 kHz from exact rest, with exact sensors."""
    is_ideal = task.frame_skip == 1 and task.reset_noise_scale == 0 and task.rig.is_exact
    return is_ideal and controller in MODES and published_time(MODES[controller], task) is not None


def published_time(mode: int, task: Task) -> float | None:
    """The paper's t_end, if it has one for this mode, pendulum, limit and start."""
    shoulder, elbow, *_ = task.torque_limit
    same = task.pendulum == Pendulum() and task.start == "hanging" and shoulder == elbow
    return TIMES[mode][LIMITS.index(shoulder)] if same and shoulder in LIMITS else None
