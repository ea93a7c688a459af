"""The state estimator as a controller's outermost layer."""

import numpy as np
from numpy.typing import NDArray

from nnm_gym.controllers.layers import Layer, Signals
from nnm_gym.envs.task import Task
from nnm_gym.estimation import kalman
from nnm_gym.estimation.design import design_filter
from nnm_gym.estimation.motion import DAMPING, FRICTION, LINKS, SIZE
from nnm_gym.physics.dynamics import trig_of
from nnm_gym.physics.pendulum import Coefficients
from nnm_gym.support.checks import Array
from nnm_gym.support.records import Records, as_records, record_type


class StateEstimator(Layer):
    """Replaces each observation by the estimated state at the time when the torque will act.

    Attributes:
        supplied: The vector z of a filter that has done this layer's work already, as a control
            loop's has, or None.
    """

    name, fields = "estimator", kalman.FIELDS
    supplied: Array | None = None

    def __init__(self, task: Task) -> None:
        self._design = design_filter(task.pendulum, task.rig, task.dt, task.reset_noise_scale)

    def before(self, signals: Signals, memory: Records) -> None:
        if (z := self.supplied) is not None:
            memory["state"], memory["links"] = z[:LINKS], z[LINKS:DAMPING]
            memory["damping"], memory["friction"] = z[DAMPING:FRICTION], z[FRICTION:SIZE]
            signals.observations = np.array([[*trig_of(z[0], z[1]), z[2], z[3]]])
            return
        observations = signals.observations
        signals.observations = kalman.correct(self._design, memory, signals.limits, observations)

    def after(self, signals: Signals, memory: Records) -> None:
        if self.supplied is None:
            kalman.predict(self._design, memory, signals.limits, signals.torques)

    def follows(self, observations: Array, rows: Array) -> NDArray[np.bool_]:
        """For each observation, whether it can belong to the episode in this layer's `rows`."""
        memory = as_records(rows, record_type(self.fields))
        return kalman.follow_on(self._design, memory, observations)


def estimated_links(signals: Signals) -> Array:
    """Each sub-env's first five `Coefficients` (n, 5), or no columns without an estimator."""
    estimates = signals.memories.get(StateEstimator.name)
    return signals.limits[:, :0] if estimates is None else estimates["links"].copy()


def with_links(c: Coefficients, links: Array, i: int) -> Coefficients:
    """The model of sub-env i: `c`, with the estimated links if there are any."""
    if not links.shape[1]:
        return c
    return Coefficients(links[i, 0], links[i, 1], links[i, 2], links[i, 3], links[i, 4], *c[5:])
