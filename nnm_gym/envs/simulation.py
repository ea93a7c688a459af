"""What the single env needs from a simulator of its one pendulum."""

from collections.abc import Sequence
from typing import Any, Protocol, TypeAlias

from nnm_gym.envs.task import Tally, Task
from nnm_gym.physics.pendulum import Pendulum
from nnm_gym.support.checks import Array

# The shoulder's and the elbow's torque in N·m, and the number of physics steps for which they act.
Span: TypeAlias = tuple[float, float, int]
# The observation, the energy, the reward and the episode's new tally.
Verdict: TypeAlias = tuple[Array, float, float, Tally]


class Simulation(Protocol):
    """One pendulum's state, and the means to advance it."""

    # MuJoCo's model and data, and whether a user holds either and so may have edited them.
    model: Any
    data: Any
    is_shared: bool

    @property
    def state(self) -> Array:
        """A copy of [q1, q2, q̇1, q̇2]."""

    def move_to(self, state: Array) -> None:
        """Set the state."""

    def restart(self) -> None:
        """Forget everything that belongs to an episode."""

    def adopt(self, task: Task, changed: Sequence[str]) -> None:
        """Go on with this task, in which a user has set the arguments `changed`."""

    def edits(self) -> tuple[Pendulum, list[float], float] | None:
        """The pendulum, the gears and the time step, if the model was edited since `adopt`."""

    def advance(self, spans: Sequence[Span], tally: Tally) -> Verdict:
        """Apply the torques in turn, and judge the new state. If this raises, nothing has moved."""

    def show_torques(self, shoulder: float, elbow: float) -> None:
        """Record the mean torques of a step that had several spans."""
