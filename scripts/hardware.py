"""Measure the baselines behind the encoder rig, with the friction of real pendulums as well.

python scripts/hardware.py
"""

from functools import partial
from typing import Any

from pages import DOCS, outcome, publish

from nnm_gym import Pendulum, benchmark, controllers
from nnm_gym.support.table import markdown_grid

RUN: dict[str, Any] = {"suite": "encoder", "torque_limits": [0.5], "seeds": 20}
DAMPING = (0.001, 0.001)
FRICTIONS = {"A.0": (0.146, 0.123), "C.1": (0.251, 0.188)}  # N·m: (π/2)·cf of RealAIGym's designs
LAYERED = ["mpc", "fvi", "min-time", "nnm-lp", "nnm-mode2", "energy", "ppo-lqr"]
BARE = ["ppo+estimator", "ppo-history"]  # a network alone has no friction layer
SLOWEST, MORE_TIME = "nnm-mode1", 60  # s; the usual episode is too short for it
PATIENT = f"{SLOWEST}, given {MORE_TIME} s"


def outcomes(
    design: str, with_layer: bool, layered: list[str], bare: list[str], **settings: Any
) -> dict[str, str]:
    make = partial(controllers.make, compensate_friction=with_layer)
    agents = {f"{name} ": benchmark.Factory(partial(make, name)) for name in layered}
    rough = Pendulum(damping=DAMPING, friction=FRICTIONS[design])
    results = benchmark.run(controllers=bare, agents=agents, true_pendulum=rough, **RUN, **settings)
    return {cell.controller.strip(): outcome(cell) for cell in results.cells}


def column(design: str, with_layer: bool) -> dict[str, str]:
    patient = outcomes(design, with_layer, [SLOWEST], [], time_limit=MORE_TIME)[SLOWEST]
    return outcomes(design, with_layer, LAYERED, [] if with_layer else BARE) | {PATIENT: patient}


if __name__ == "__main__":
    columns = {
        design + ", no friction layer" * (not on): column(design, on)
        for design in FRICTIONS
        for on in (True, False)
    }
    names = [*LAYERED, *BARE, PATIENT]
    rows = [[name, *(x.get(name, "n/a") for x in columns.values())] for name in names]
    publish(DOCS / "pendulum-results.md", "hardware", markdown_grid(["controller", *columns], rows))
