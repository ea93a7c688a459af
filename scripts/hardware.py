"""Measure the baselines behind the encoder rig, with the friction of real pendulums as well.

python scripts/hardware.py
"""

from functools import partial
from typing import Any

from pages import outcome, table

from nnm_gym import Pendulum, benchmark, controllers

RUN: dict[str, Any] = {"suite": "encoder", "torque_limits": [0.5], "seeds": 20}
DAMPING = (0.001, 0.001)
FRICTIONS = {"A.0": (0.146, 0.123), "C.1": (0.251, 0.188)}  # N·m: (π/2)·cf of RealAIGym's designs
LAYERED = ["mpc", "fvi", "min-time", "nnm-lp", "nnm-mode2", "nnm-mode1", "energy", "ppo-lqr"]
BARE = ["ppo+estimator", "ppo-history"]  # a network alone has no friction layer


def column(design: str, with_layer: bool) -> dict[str, str]:
    make = partial(controllers.make, compensate_friction=with_layer)
    agents = {f"{name} ": benchmark.Factory(partial(make, name)) for name in LAYERED}
    rough = Pendulum(damping=DAMPING, friction=FRICTIONS[design])
    bare = [] if with_layer else BARE
    results = benchmark.run(controllers=bare, agents=agents, true_pendulum=rough, **RUN)
    return {cell.controller.strip(): outcome(cell) for cell in results.cells}


if __name__ == "__main__":
    columns = {
        design + ", no friction layer" * (not on): column(design, on)
        for design in FRICTIONS
        for on in (True, False)
    }
    rows = [[name, *(x.get(name, "n/a") for x in columns.values())] for name in LAYERED + BARE]
    print(table(["controller", *columns], rows))
