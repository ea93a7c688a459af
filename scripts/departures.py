"""Measure each departure from the paper, by taking it back alone.

`Variant` is the NNM controller again in plain Python, with a switch for each. With none thrown it
must give the shipped controller's times, which the table's first two rows let one check.
"""

from dataclasses import dataclass
from itertools import product
from typing import Any

import gymnasium as gym
import numpy as np
from pages import DOCS, publish, table
from scipy.interpolate import LinearNDInterpolator

from nnm_gym import ENV_ID, controllers
from nnm_gym.controllers import nnm
from nnm_gym.controllers.parts import bootstrap, climb, hold, laws, state_machine
from nnm_gym.physics.dynamics import mass_matrix, wrap
from nnm_gym.physics.upright import GOAL
from nnm_gym.support.checks import Array
from nnm_gym.support.parallel import open_pool

LIMITS: tuple[Any, ...] = (0.5, 0.1, 0.02, (0.5, 0.1))
WEAKEST_ELBOW = (0.5, 0.01)  # where the cap on the shoulder pays
SEED = 0


@dataclass(frozen=True)
class Switches:
    delaunay: bool = False
    no_lead: bool = False
    clip: bool = False
    wide_tanh: bool = False
    critical_target: bool = False
    turning_point: bool = False
    no_cap: bool = False
    idle_elbow: bool = False


VARIANTS = {
    "the shipped controller": None,
    "the script's copy of it": Switches(),
    "Delaunay mesh, 0.05 J × 200 phases": Switches(delaunay=True),
    "no lead, continuous-time gains": Switches(no_lead=True),
    "each joint clipped alone": Switches(clip=True),
    "tanh 1 J wide": Switches(wide_tanh=True),
    "E_des = E_crit": Switches(critical_target=True),
    "Hold from the turning point": Switches(turning_point=True),
    "no cap on the shoulder": Switches(no_cap=True),
    "elbow partly idle in a small swing": Switches(idle_elbow=True),
}


class Variant:
    def __init__(self, shipped: Any, switches: Switches) -> None:
        self.on, self.manifold, self.c = switches, shipped.manifold, shipped.pendulum.coefficients
        self.top, self.design, self.stage = (
            shipped.pendulum.max_energy,
            shipped._design,
            state_machine.START,
        )
        self.limit = (shipped._limits if switches.no_cap else shipped._usable(shipped._limits))[0]
        self.motors, self.critical = shipped._limits[0], self.manifold.critical_energy(self.limit)
        share = 1 if switches.critical_target else nnm._TARGET_SHARE
        self.target, self.speed = self.top - share * (self.top - self.critical), 0.0
        if switches.no_lead:
            rate = nnm._STABILISER_RATE * shipped._rates[1]
            self.design = self.design._replace(k_p=rate**2, k_d=2 * rate)
        if switches.delaunay:
            energies = np.append(np.arange(0, self.top, 0.05), self.manifold.top_energy)
            points = np.array(list(product(energies, np.linspace(-np.pi, np.pi, 200))))
            self.mesh = LinearNDInterpolator(points, self.manifold.state(*points.T))

    def predict(self, observation: Array) -> tuple[Any, None]:
        action = self.torque(laws.state_of(observation)) / self.motors
        return action.clip(-1, 1).astype(np.float32), None

    def torque(self, x: Array) -> Array:
        c, design, limit, energy = self.c, self.design, self.limit, laws.energy_of(self.c, x)
        holds = hold.can_hold(c, design.hold, x, limit, self.stage == state_machine.HOLD)
        if self.on.turning_point and self.stage != state_machine.HOLD:
            at_top = np.abs(laws.error(x, GOAL)[:2]).max() < 0.5
            holds = energy >= self.critical and at_top and x[2] * self.speed <= 0
        self.speed = x[2]
        if holds:
            self.stage = state_machine.HOLD
            return hold.hold_torque(
                c, design.hold, x, np.full(2, np.inf) if self.on.clip else limit
            )

        x = laws.forecast(c, x, np.zeros(2), 0 if self.on.no_lead else design.dt / 2, 4)
        place = min(max(energy, 0), self.manifold.top_energy), np.arctan2(x[2], wrap(x[0]))
        deviation = laws.error(
            x, self.mesh(*place) if self.on.delaunay else self.manifold.state(*place)
        )
        mass = mass_matrix(c, x[1])
        shares = np.array(
            [energy, laws.deviation_energy(mass, deviation, design.slow_rate), limit.min()]
        )
        self.stage = state_machine.next_stage(self.stage, *shares / self.top)
        if self.stage == state_machine.BOOTSTRAP:
            return bootstrap.bootstrap_torque(c, x, design.brake_rate)
        if self.stage == state_machine.START:
            return state_machine._START_GAIN * mass @ design.shape
        if not self.on.idle_elbow and climb.is_small_swing(c, design, *shares):
            return climb.small_swing_torque(mass, design.shape, x[2:], energy, limit)
        wanted = climb.stabiliser_torque(mass, deviation, design.k_p, design.k_d)
        width = 1 if self.on.wide_tanh else design.tanh_width * limit.min()
        lack = self.target - energy
        pumping = climb.energy_torque(mass, x[2:], lack, width, design.dt, wanted, limit)
        return pumping + (
            wanted.clip(-limit, limit) if self.on.clip else laws.saturate(mass, wanted, limit)
        )


def settle_time(job: tuple[Any, ...]) -> float:
    name, mode, limit = job
    env = gym.make(ENV_ID, torque_limit=limit, time_limit=max(20, 10 / np.min(limit)))
    policy: Any = controllers.NNMController(env, mode)
    if switches := VARIANTS[name]:
        policy = Variant(policy, switches)
    (observation, info), truncated = env.reset(seed=SEED), False
    while info["settle_time"] == np.inf and not truncated:
        observation, _, _, truncated, info = env.step(policy.predict(observation)[0])
    return float(info["settle_time"])


if __name__ == "__main__":
    cells = [*product((1, 2), LIMITS), (2, WEAKEST_ELBOW)]
    with open_pool() as pool:
        times = dict(pool.run(settle_time, [(name, *cell) for name in VARIANTS for cell in cells]))
    header = [f"mode {mode}, {':'.join(map(str, np.ravel(limit)))}" for mode, limit in cells]
    rows = [
        [name, *(f"{times[name, *cell]:.2f}".replace("inf", "fails") for cell in cells)]
        for name in VARIANTS
    ]
    publish(DOCS / "method.md", "departures", table(["", *header], rows))
