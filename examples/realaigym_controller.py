"""Put one of our controllers behind the interface of RealAIGym.

    python examples/realaigym_controller.py

In RealAIGym, also derive the class from its `AbstractController`. Here it runs on our bench.
"""

from typing import Any

from nnm_gym import controllers


class LoopController:
    """RealAIGym asks at each step of its simulator. This holds a torque until the next is due."""

    def __init__(self, name: str, **settings: Any) -> None:
        super().__init__()
        self.loop = controllers.loop(name, **settings)
        self.init_()

    def init_(self) -> None:
        self.loop.reset()
        self.due, self.torques = 0.0, [0.0, 0.0]

    def get_control_output_(self, x: Any, t: float) -> list[float]:
        if t >= self.due - 1e-9:
            self.torques = self.loop(x[:2], time=t, speeds=x[2:]).tolist()
            self.due = max(self.due + self.loop.dt, t)
        return self.torques


if __name__ == "__main__":
    controller, bench = LoopController("mpc", torque_limit=0.5, max_speed=50), controllers.Bench()
    while bench.time < 8:
        bench.apply(controller.get_control_output_(bench.state, bench.time), 0.002)
    print("upright at", bench.info["swing_up_time"], "s; stopped:", controller.loop.stopped)
