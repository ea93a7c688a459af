"""Put one of our controllers behind the interface of the CloudPendulum.

    python examples/cloudpendulum_controller.py

On the CloudPendulum, also derive the class from its `ControllerBase`, and give it a limit of 0.15
N·m and a `frame_skip` of 8. Here it runs on our bench. It is not told the pendulum's parameters.
"""

import time
from collections.abc import Callable, Sequence
from types import SimpleNamespace
from typing import Any

import numpy as np

from nnm_gym import controllers


class LoopController:
    """The CloudPendulum asks at 500 Hz, so this holds a torque until the next is due.

    It takes one torque for each motor. Its acrobot has `torque_limit=(0, 0.15)`, and its pendubot
    `(0.15, 0)`.
    """

    def __init__(self, clock: Callable[[], float] = time.perf_counter, **settings: Any) -> None:
        super().__init__()
        self.has_motor = np.broadcast_to(settings["torque_limit"], 2) > 0
        self.loop = controllers.loop("adaptive", max_speed=45, **settings)  # its own limit is 50
        self.clock, self.due, self.torques = clock, -np.inf, np.zeros(2)

    def get_control_output(self, state: Sequence[Any]) -> list[float]:
        now = self.clock()
        if now >= self.due - 1e-9:
            self.torques = self.loop([motor.position for motor in state], time=now)
            self.due = max(self.due, now - self.loop.dt / 2) + self.loop.dt
        return self.torques[self.has_motor].tolist()


if __name__ == "__main__":
    bench = controllers.Bench()
    controller = LoopController(lambda: bench.time, torque_limit=0.5)
    while bench.time < 10:
        state = [SimpleNamespace(position=q, velocity=v) for q, v in bench.state.reshape(2, 2).T]
        bench.apply(controller.get_control_output(state), 0.002)
    print("upright at", bench.info["swing_up_time"], "s; stopped:", controller.loop.stopped)
