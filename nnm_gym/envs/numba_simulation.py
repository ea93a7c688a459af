"""One pendulum on the closed-form dynamics, whose whole step is one compiled call."""

from functools import partial

import numpy as np

from nnm_gym.envs.task import MAX_VALUE, Tally, Task, Torques, Verdict, blow_up, judge
from nnm_gym.physics import lanes
from nnm_gym.physics.dynamics import trig_of
from nnm_gym.physics.integrator import State
from nnm_gym.physics.jit import compiled
from nnm_gym.physics.pendulum import TIMESTEP
from nnm_gym.support.checks import Array

# Each array that compiled code receives costs as much as a physics step, so there is only one. It
# holds the integrator's work area, and then these.
_STATE = lanes.SIZE  # four numbers
_IS_DENSE = _STATE + 4
_HAS_FRICTION = _IS_DENSE + 1
_SIZE = _HAS_FRICTION + 1


class NumbaSimulation:
    """The methods of `MujocoSimulation`, on one lane of the vector env's integrator."""

    def __init__(self, task: Task) -> None:
        self._work = np.zeros(_SIZE)
        self.adopt(task)

    @property
    def state(self) -> Array:
        return self._work[_STATE : _STATE + 4].copy()

    def move_to(self, state: Array) -> None:
        self._work[_STATE : _STATE + 4] = state

    restart = move_to

    def adopt(self, task: Task) -> None:
        lanes.set_pendulum(self._work, 0, np.array(lanes.table_row(task.pendulum)))
        self._work[_IS_DENSE] = task.reward == "dense"
        self._work[_HAS_FRICTION] = any(task.pendulum.friction)

    def advance(self, torques: Torques, steps: int, tally: Tally) -> Verdict:
        (shoulder, elbow), observation = torques, np.empty(6)
        energy, reward, tally = _step(self._work, shoulder, elbow, steps, tally, observation)
        if energy != energy:
            raise blow_up("the simulation", self.state)
        return observation, energy, reward, tally


@partial(compiled, fastmath={"contract"})
def _integrate(work: Array, shoulder: float, elbow: float, steps: int) -> State:
    x = work[_STATE], work[_STATE + 1], work[_STATE + 2], work[_STATE + 3]
    lanes.set_lane(work, 0, x, trig_of(x[0], x[1]), shoulder, elbow, TIMESTEP)
    if work[_HAS_FRICTION]:
        lanes.step_lanes(None, None, work, 1, steps)
    else:
        lanes.step_lanes(lanes.coefficients_of(work, 0), None, work, 1, steps)
    return lanes.end_of_lane(None, work, 0, x, steps)


@partial(compiled, nogil=False)  # releasing the GIL would take longer than the step
def _step(
    work: Array, shoulder: float, elbow: float, steps: int, tally: Tally, observation: Array
) -> tuple[float, float, Tally]:
    """Advance the state in `work`, and judge it. A blow-up leaves it, and gives NaN as energy."""
    q1, q2, v1, v2 = _integrate(work, shoulder, elbow, steps)
    if steps and not abs(q1) + abs(q2) + abs(v1) + abs(v2) <= MAX_VALUE:
        return np.nan, np.nan, tally
    work[_STATE], work[_STATE + 1], work[_STATE + 2], work[_STATE + 3] = q1, q2, v1, v2
    trig = trig_of(q1, q2)
    observation[0], observation[1], observation[2], observation[3] = trig
    observation[4], observation[5] = v1, v2
    return judge(lanes.coefficients_of(work, 0), work[_IS_DENSE] > 0, tally, trig, v1, v2)
