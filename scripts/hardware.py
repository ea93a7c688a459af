"""Measure the baselines with the encoder rig and the friction of real pendulums, at 0.5 N·m.

    python scripts/hardware.py

The controllers are not told of the friction. Each runs with and without its friction compensation.
"""

from functools import partial
from typing import Any

from pages import outcome, write_csv

from nnm_gym import Pendulum, benchmark, controllers

RUN: dict[str, Any] = {"suite": "encoder", "torque_limits": [0.5], "seeds": 20}
DAMPING = (0.001, 0.001)
FRICTIONS = {"A.0": (0.146, 0.123), "C.1": (0.251, 0.188)}  # N·m: (π/2)·cf of RealAIGym's designs
COMPENSATING = ["mpc", "fvi", "min-time", "nnm-lp", "nnm-mode2", "energy", "ppo-lqr"]
LEARNED = ["ppo+estimator", "ppo-history"]  # these have no friction compensation
SLOWEST, MORE_TIME = "nnm-mode1", 60  # s; the usual episode is too short for it
PATIENT = f"{SLOWEST}, given {MORE_TIME} s"


def outcomes(
    design: str, compensated: bool, compensating: list[str], learned: list[str], **settings: Any
) -> dict[str, str]:
    make = partial(controllers.make, compensate_friction=compensated)
    agents = {f"{name} ": benchmark.Factory(partial(make, name)) for name in compensating}
    rough = Pendulum(damping=DAMPING, friction=FRICTIONS[design])
    results = benchmark.run(
        controllers=learned, agents=agents, true_pendulum=rough, **RUN, **settings
    )
    return {cell.controller.strip(): outcome(cell) for cell in results.cells}


def column(design: str, compensated: bool) -> dict[str, str]:
    patient = outcomes(design, compensated, [SLOWEST], [], time_limit=MORE_TIME)[SLOWEST]
    learned = [] if compensated else LEARNED
    return outcomes(design, compensated, COMPENSATING, learned) | {PATIENT: patient}


if __name__ == "__main__":
    columns = {
        design + remark: column(design, compensated)
        for design in FRICTIONS
        for compensated, remark in ((True, ""), (False, ", not compensated"))
    }
    names = [*COMPENSATING, *LEARNED, PATIENT]
    rows = [[name, *(x.get(name, "n/a") for x in columns.values())] for name in names]
    write_csv("real-friction", ["median swing-up time, s (successes)", *columns], rows)
