"""Put one of our controllers behind the interface of RealAIGym.

    python examples/realaigym_controller.py

In RealAIGym, also derive the class from its `AbstractController`. Here it runs on our bench.
"""

import math
from typing import Any

from nnm_gym import controllers


class LoopController:
    """RealAIGym asks at each step of its simulator. This holds a torque until the next is due.

    Without a time `t`, each call counts as one control step of the loop.
    """

    def __init__(self, name: str, **settings: Any) -> None:
        super().__init__()
        self.loop = controllers.loop(name, **settings)
        self.init_()

    def init_(self) -> None:
        self.loop.reset()
        self.due, self.torques = -math.inf, [0.0, 0.0]

    def reset_(self) -> None:
        self.init_()

    def get_control_output_(self, x: Any, t: float | None = None) -> list[float]:
        if t is None or t >= self.due - 1e-9:
            self.torques = self.loop(x[:2], time=t, speeds=x[2:]).tolist()
            if t is not None:
                is_on_time = t < self.due + self.loop.dt / 2
                self.due = (self.due if is_on_time else t) + self.loop.dt
        return self.torques


if __name__ == "__main__":
    controller, bench = LoopController("mpc", torque_limit=0.5), controllers.Bench()
    while bench.time < 8:
        bench.apply(controller.get_control_output_(bench.state, bench.time), 0.002)
    print("upright at", bench.info["swing_up_time"], "s; stopped:", controller.loop.stopped)
