"""Many noisy energy-pumping policies, run ahead on the model in vector lanes.

Each lane first repeats the torques of an earlier rollout, up to a node of its own. From there on,

    τ_j = limit_j · clip(gain · (q̇_j · (drive ± transfer) + noise)),

where the drive runs from 1 to −1 as the energy passes E_max, and a transfer pumps one joint and
brakes the other. Each lane is judged twice: on its nearest pass of the top, and on its promise.
"""

from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from nnm_gym.physics.dynamics import kinetic_energy, potential_energy, trig_of
from nnm_gym.physics.integrator import State
from nnm_gym.physics.jit import compiled
from nnm_gym.physics.lanes import LANES, OWN, SLOPE, STATE, TORQUE, TRIG, read, step_lanes, write
from nnm_gym.physics.pendulum import Coefficients, peak_gravity
from nnm_gym.planning.grid import Grid, modal_of
from nnm_gym.support.checks import Array

_BLOCKS = 3  # of LANES policies

# Speeds are in units of the slow mode's frequency, and times in its time constant.
_GAIN = 4.0
_EASE = 0.2  # the drive eases off within the work of this long at full power
_FRESH = 0.3  # the share of lanes that repeat nothing
_WEAKEST_NOISE, _STRONGEST_NOISE = 0.12, 6.0
_NOISE_NODES = 4  # for which a draw of the noise lasts
_TO_SHOULDER, _TO_ELBOW = 0.4, 0.1  # the shares of lanes with a transfer
_MOST_TRANSFER = 2.0  # beyond 1, it brakes the other joint even while energy is lacking

_CURVE = 0.3  # 1/rad: how far the way into upright bends from the linear model's, per lean²
_TOO_SOON = 2.0  # a pass before this leaves little time to correct its miss
_HASTE = 0.4  # a pass that comes one time constant later must be e^0.4 times nearer, in miss²
_SETTLING = 5.0  # promise counts from here on: sooner, no policy has made a difference
# A link that spins round with more than this share of E_max heads for a regular island of the
# chaos, where no motion passes the top. The excess counts this many times a lack of energy.
_SAFE_SPIN, _SPIN_WEIGHT = 0.25, 3.0
_HEIGHT_WEIGHT = 10.0  # times the limit over the peak gravity torque: weak motors need energy first

PASS, PROMISE = range(2)

# The rows of the work area that follow the integrator's.
_TRANSFER, _BRANCH, _NOISE, _SCORE, _NODE, _END = (OWN + LANES * n for n in (0, 1, 2, 4, 6, 8))


class Rollouts(NamedTuple):
    rows: Array  # (blocks, nodes, 6 · LANES): the states at a node, and the torques from there
    scores: Array  # (2, lanes), for PASS and PROMISE, each at its best node; lower is better
    nodes: NDArray[np.intp]  # (2, lanes), those nodes

    def path(self, lane: int, last: int) -> Array:
        """One lane's states and torques (last + 1, 6)."""
        return self.rows[lane // LANES, : last + 1, lane % LANES :: LANES].copy()


def roll_out(
    grid: Grid, x: Array, limit: Array, earlier: Array, nodes: int, random: np.random.Generator
) -> Rollouts:
    """From `x`, for `nodes` nodes. The first lane repeats all the `earlier` torques (n, 2)."""
    branches, sizes, kinds = random.random((3, _BLOCKS, LANES))
    known = min(len(earlier), nodes)
    branches = np.floor(known * np.maximum(branches - _FRESH, 0) / (1 - _FRESH))
    branches[0, 0] = known
    transfers = np.maximum(kinds - (1 - _TO_SHOULDER), 0) - np.maximum(_TO_ELBOW - kinds, 0)
    transfers *= _MOST_TRANSFER / _TO_SHOULDER
    noise = random.uniform(-1, 1, (_BLOCKS, nodes // _NOISE_NODES + 1, 2, LANES))
    noise *= _STRONGEST_NOISE * (_WEAKEST_NOISE / _STRONGEST_NOISE) ** sizes[:, None, None]
    torques = np.zeros((nodes, 2))
    torques[:known] = np.minimum(np.maximum(earlier[:known], -limit), limit)
    return Rollouts(*_run(grid, x, limit, torques, branches, transfers, noise))


def _miss(modal: Array, x: State) -> float:
    """In rad²: the growing modes of upright, and the doubt in them this far from it."""
    bend = _CURVE * (modal_of(modal, 2, x) ** 2 + modal_of(modal, 3, x) ** 2)
    return modal_of(modal, 0, x) ** 2 + modal_of(modal, 1, x) ** 2 + bend**2


def _spin(c: Coefficients, turn1: float, turn2: float, duration: float) -> float:
    """The energy, in J, of the links' mean speeds while the joints turn so far."""
    return (c.inertia1 * turn1**2 + c.inertia2 * (turn1 + turn2) ** 2) * (0.5 / duration**2)


def _keep_best(work: Array, at: int, score: float, node: int) -> None:
    better = score < work[_SCORE + at]
    work[_NODE + at] = node if better else work[_NODE + at]
    work[_SCORE + at] = score if better else work[_SCORE + at]


def _unit(value: float) -> float:
    return min(max(value, -1.0), 1.0)


def _judge_and_act(
    grid: Grid, work: Array, node: int, start: State, limit: Array, earlier: Array
) -> None:
    c, rate, modal = grid.c, grid.rates[0], grid.modal
    limit1, limit2, earlier1, earlier2 = limit[0], limit[1], earlier[0], earlier[1]
    top, time = 2 * peak_gravity(c), (node + 1e-3) * grid.node
    lateness = np.exp(_HASTE * rate * time) * (1 + (_TOO_SOON / (rate * time)) ** 2)
    too_soon = 0.0 if rate * time > _SETTLING else np.inf
    height_weight = _HEIGHT_WEIGHT * (limit1 + limit2) / top
    for i in range(LANES):
        x, trig = read(work, STATE + i), read(work, TRIG + i)
        height = potential_energy(c, trig)
        lack = top - height - kinetic_energy(c, trig, x[2], x[3])
        spin = max(_spin(c, x[0] - start[0], x[1] - start[1], time) - _SAFE_SPIN * top, 0.0)
        promise = abs(lack) + _SPIN_WEIGHT * spin + height_weight * (top - height)
        _keep_best(work, PASS * LANES + i, _miss(modal, x) * lateness, node)
        _keep_best(work, PROMISE * LANES + i, promise + too_soon, node)

        # A torque is held for a whole node, so it answers the speeds in the middle of that.
        slope = read(work, SLOPE + i)
        v1, v2 = (x[2] + grid.node / 2 * slope[2]) / rate, (x[3] + grid.node / 2 * slope[3]) / rate
        drive = _unit(lack / (_EASE * (limit1 * abs(v1) + limit2 * abs(v2)) + 1e-300))
        push1 = _unit(_GAIN * (v1 * (drive + work[_TRANSFER + i]) + work[_NOISE + i]))
        push2 = _unit(_GAIN * (v2 * (drive - work[_TRANSFER + i]) + work[_NOISE + LANES + i]))
        own = node >= work[_BRANCH + i]
        work[TORQUE + i] = limit1 * push1 if own else earlier1
        work[TORQUE + LANES + i] = limit2 * push2 if own else earlier2


@partial(compiled, fastmath={"contract"})
def _run(
    grid: Grid,
    x: Array,
    limit: Array,
    earlier: Array,
    branches: Array,
    transfers: Array,
    noise: Array,
) -> tuple[Array, Array, NDArray[np.intp]]:
    rows, work = np.empty((_BLOCKS, len(earlier), 6 * LANES)), np.zeros(_END)
    scores, nodes = np.empty((2, _BLOCKS * LANES)), np.zeros((2, _BLOCKS * LANES), np.intp)
    start, trig = (x[0], x[1], x[2], x[3]), trig_of(x[0], x[1])
    for block in range(_BLOCKS):
        for i in range(LANES):
            write(work, STATE + i, start)
            write(work, TRIG + i, trig)
            write(work, SLOPE + i, (0.0, 0.0, 0.0, 0.0))
            write(work, _SCORE + i, (np.inf, np.inf, 0.0, 0.0))
            work[_TRANSFER + i], work[_BRANCH + i] = transfers[block, i], branches[block, i]
        for node in range(len(earlier)):
            for i in range(2 * LANES):
                work[_NOISE + i] = noise[block, node // _NOISE_NODES, i // LANES, i % LANES]
            _judge_and_act(grid, work, node, start, limit, earlier[node])
            for k in range(4 * LANES):
                rows[block, node, k] = work[STATE + k]
            for k in range(2 * LANES):
                rows[block, node, 4 * LANES + k] = work[TORQUE + k]
            step_lanes(grid.c, work, grid.node / grid.steps, grid.steps)
        for kind in range(2):
            for i in range(LANES):
                scores[kind, block * LANES + i] = work[_SCORE + kind * LANES + i]
                nodes[kind, block * LANES + i] = work[_NODE + kind * LANES + i]
    return rows, scores, nodes
