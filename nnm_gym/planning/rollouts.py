"""Simulate many noisy energy-pumping policies on the model, one in each SIMD lane.

Each lane first repeats the torques of an earlier rollout, up to a random node. From there on,

    τ_j = limit_j · clip(gain · (q̇_j · (drive ± transfer) + noise)),

where the drive goes from 1 to −1 as the energy passes E_max, and a transfer pumps one joint and
brakes the other. Each lane gets two scores. PASS measures its closest approach to upright. PROMISE
measures how good a state it reaches for a later approach, mainly by its energy.

If a `Problem` is given, the lanes simulate its dry friction, pump more gently if it has prices, and
are penalised for exceeding its top speed.
"""

from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from nnm_gym.physics.dynamics import kinetic_energy, mass_entries, potential_energy, trig_of
from nnm_gym.physics.integrator import State
from nnm_gym.physics.jit import compiled
from nnm_gym.physics.lanes import FREE, LANES, SLOPE, STATE, TORQUE, TRIG, read, set_lane, write
from nnm_gym.physics.pendulum import Coefficients, peak_gravity
from nnm_gym.planning.shooting import Grid, Problem, frictionless, modal_of, step_intervals
from nnm_gym.support.checks import Array

_BLOCKS = 3  # each block has LANES policies
_PROBLEM_BLOCKS = 1  # for a `Problem`, whose optimiser can turn a poorer pass into a plan

# Speeds are in units of the slow mode's frequency, and times in its time constant.
_GAIN = 4.0
_EASE_TIME = 0.2  # the drive eases off once full power would supply the missing energy in this time
_FRESH_SHARE = 0.3  # the fraction of lanes that repeat no earlier torques
_WEAKEST_NOISE, _STRONGEST_NOISE = 0.12, 6.0
_NOISE_NODES = 4  # each noise sample is held for this many nodes
_TO_SHOULDER, _TO_ELBOW = 0.4, 0.1  # the fractions of lanes that transfer energy to each joint
_MOST_TRANSFER = 2.0  # above 1, the other joint brakes even while the energy is too low

_CURVATURE = 0.3  # 1/rad: how far the true approach to upright is from the linear one, per lean²
_EARLY = 2.0  # a pass before this time leaves little time to correct its error
# A pass that is one time constant later needs an e^0.4 times smaller squared miss.
_LATENESS_RATE = 0.4
_MIN_TIME = 5.0  # PROMISE counts from this time on. Before it, the policies hardly differ.
# A link that keeps rotating with more than _SAFE_SPIN · E_max is heading for an island of regular
# motion within the chaos, where no trajectory passes upright. The excess energy is penalised
# _SPIN_WEIGHT times as much as missing energy.
_SAFE_SPIN, _SPIN_WEIGHT = 0.25, 3.0
# The weight of missing height is this times the sum of the limits over E_max, because weak motors
# must gain energy first.
_HEIGHT_WEIGHT = 10.0

# These apply only if a `Problem` is given.
# The largest torque, as a multiple of the torque that costs as much as time.
_MAX_PRICED_TORQUE = 1.5
_SPEED_STEP = 0.3  # the largest gain of speed from torque in one node, divided by the top speed
# If those two bounds lower the torque, each lane uses between this fraction of that and all of it.
_MIN_TORQUE_SCALE = 0.2
# The time constant of the torque's filter, as a fraction of the time over which the price of torque
# changes makes a full change worthwhile.
_SMOOTHING = 0.3
# A lane is penalised above this fraction of the top speed, with this weight.
_SAFE_SPEED, _OVERSPEED_WEIGHT = 0.9, 10.0
_DEFICIT_WEIGHT = 30.0  # penalises missing energy, or an early pass would win with almost none
# Added to every squared miss, so that the cost decides among close passes. It is in rad², and is
# multiplied by the sum of the limits over E_max.
_MISS_OFFSET = 0.2
_PROBLEM_COST_RATE, _PROBLEM_EARLY = 0.05, 0.5  # These take the place of _LATENESS_RATE and _EARLY.

PASS, PROMISE = range(2)

# The rows of the work area that follow the integrator's.
_TRANSFER, _BRANCH, _SCALE, _COST, _FASTEST, _NOISE, _SCORE, _NODE, _END = (
    FREE + LANES * n for n in (0, 1, 2, 3, 4, 5, 7, 9, 11)
)


class Rollouts(NamedTuple):
    rows: Array  # (blocks, nodes, 6 · LANES): the state at each node, and the torque from there on
    scores: Array  # (2, lanes), for PASS and PROMISE, each at its best node; lower is better
    nodes: NDArray[np.intp]  # (2, lanes), the node at which each score was reached

    def path(self, lane: int, last: int) -> Array:
        """One lane's states and torques (last + 1, 6)."""
        return self.rows[lane // LANES, : last + 1, lane % LANES :: LANES].copy()

    def most_promising(self) -> Array:
        """Returns the path of the lane with the best PROMISE, up to just after its best node.

        From a state that is too fast for RK4, all lanes diverge, and only the first row is left.
        """
        lane = int(np.argmin(self.scores[PROMISE]))
        path = self.path(lane, self.nodes[PROMISE, lane] + 1)
        return path if np.isfinite(path[-1]).all() else path[:1]


def generator_at(x: Array) -> np.random.Generator:
    """Returns a generator seeded by the state, so that episodes are repeatable yet independent."""
    return np.random.default_rng(x.astype(np.float32).view(np.uint32))


def useful_torque(problem: Problem) -> Array:
    """Returns the largest torque (2,) in N·m that is worth its price and suits the top speed."""
    m11, m12, m22 = mass_entries(problem.model.c, 1.0)
    inertias = np.array([m11 - m12**2 / m22, m22 - m12**2 / m11])  # if the other joint is free
    safe = _SPEED_STEP * problem.preferences.top_speed * inertias / problem.node
    worthwhile = _MAX_PRICED_TORQUE / np.sqrt(problem.preferences.effort_price + 1e-300)
    return np.minimum(problem.limit, np.minimum(safe, worthwhile))


def roll_out(
    grid: Grid,
    x: Array,
    limit: Array,
    earlier: Array,
    nodes: int,
    random: np.random.Generator,
    problem: Problem | None = None,
) -> Rollouts:
    """Simulate `nodes` nodes from `x`. The first lane repeats all the `earlier` torques (n, 2)."""
    blocks = _BLOCKS if problem is None else _PROBLEM_BLOCKS
    branches, sizes, kinds = random.random((3, blocks, LANES))
    known = min(len(earlier), nodes)
    branches = np.floor(known * np.maximum(branches - _FRESH_SHARE, 0) / (1 - _FRESH_SHARE))
    branches[0, 0] = known
    transfers = np.maximum(kinds - (1 - _TO_SHOULDER), 0) - np.maximum(_TO_ELBOW - kinds, 0)
    transfers *= _MOST_TRANSFER / _TO_SHOULDER
    noise = random.uniform(-1, 1, (blocks, nodes // _NOISE_NODES + 1, 2, LANES))
    noise *= _STRONGEST_NOISE * (_WEAKEST_NOISE / _STRONGEST_NOISE) ** sizes[:, None, None]
    torques = np.zeros((nodes, 2))
    torques[:known] = np.minimum(np.maximum(earlier[:known], -limit), limit)
    policies = np.ones((blocks, 3, LANES))
    policies[:, 0], policies[:, 1] = transfers, branches
    if problem is not None and (share := useful_torque(problem).max() / limit.max()) < 1:
        policies[:, 2] = share * random.uniform(_MIN_TORQUE_SCALE, 1, (blocks, LANES))
    return Rollouts(*_run(grid, problem, x, limit, torques, policies, noise))


def _miss(modal: Array, x: State) -> float:
    """The squared miss of upright in rad²: the growing modes, plus the linearisation's error."""
    bend = _CURVATURE * (modal_of(modal, 2, x) ** 2 + modal_of(modal, 3, x) ** 2)
    return modal_of(modal, 0, x) ** 2 + modal_of(modal, 1, x) ** 2 + bend**2


def _spin(c: Coefficients, turn1: float, turn2: float, duration: float) -> float:
    """The energy in J of the links' mean speeds, if the joints turn this far in `duration`."""
    return (c.inertia1 * turn1**2 + c.inertia2 * (turn1 + turn2) ** 2) * (0.5 / duration**2)


def _keep_best(work: Array, at: int, score: float, node: int) -> None:
    better = score < work[_SCORE + at]
    work[_NODE + at] = node if better else work[_NODE + at]
    work[_SCORE + at] = score if better else work[_SCORE + at]


def _unit(value: float) -> float:
    return min(max(value, -1.0), 1.0)


def _smoothing(problem: Problem) -> float:
    """The fraction of the way to the policy's torque that a lane's torque moves in one node."""
    squared, preferences = problem.limit[0] ** 2 + problem.limit[1] ** 2, problem.preferences
    time = np.sqrt(preferences.torque_change_price / (1 / squared + preferences.effort_price))
    return 1 - np.exp(-problem.node / (_SMOOTHING * time + 1e-300))


def _score_and_act(
    grid: Grid,
    problem: Problem | None,
    work: Array,
    node: int,
    start: State,
    limit: Array,
    earlier: Array,
) -> None:
    c, rate, modal = grid.c, grid.rates[0], grid.modal
    limit1, limit2, earlier1, earlier2 = limit[0], limit[1], earlier[0], earlier[1]
    top, time = 2 * peak_gravity(c), (node + 1e-3) * grid.node
    lateness = np.exp(_LATENESS_RATE * rate * time) * (1 + (_EARLY / (rate * time)) ** 2)
    too_soon = 0.0 if rate * time > _MIN_TIME else np.inf
    if problem is not None:  # its horizon can be short, so the last node always counts
        too_soon, smoothing = 1e3 * top * max(_MIN_TIME - rate * time, 0.0), _smoothing(problem)
        lateness, preferences = 1 + (_PROBLEM_EARLY / (rate * time)) ** 2, problem.preferences
    height_weight = _HEIGHT_WEIGHT * (limit1 + limit2) / top
    for i in range(LANES):
        x, trig = read(work, STATE + i), read(work, TRIG + i)
        height = potential_energy(c, trig)
        deficit = top - height - kinetic_energy(c, trig, x[2], x[3])
        spin = max(_spin(c, x[0] - start[0], x[1] - start[1], time) - _SAFE_SPIN * top, 0.0)
        promise = abs(deficit) + _SPIN_WEIGHT * spin + height_weight * (top - height)
        miss = _miss(modal, x)
        if problem is not None:
            fastest = max(work[_FASTEST + i], max(abs(x[2]), abs(x[3])) / preferences.top_speed)
            excess, work[_FASTEST + i] = max(fastest - _SAFE_SPEED, 0.0), fastest * (node > 0)
            promise += _OVERSPEED_WEIGHT * top * excess
            miss += _OVERSPEED_WEIGHT * excess**2 + _DEFICIT_WEIGHT * (deficit / top) ** 2
            miss += _MISS_OFFSET * (limit1 + limit2) / top
            miss *= (1 + _PROBLEM_COST_RATE * rate * work[_COST + i]) ** 4
            work[_COST + i] += grid.node * (1 + preferences.speed_price * (x[2] ** 2 + x[3] ** 2))
        _keep_best(work, PASS * LANES + i, miss * lateness, node)
        _keep_best(work, PROMISE * LANES + i, promise + too_soon, node)

        # A torque is held for a whole interval, so it is computed from the speeds in the middle.
        slope = read(work, SLOPE + i)
        v1, v2 = (x[2] + grid.node / 2 * slope[2]) / rate, (x[3] + grid.node / 2 * slope[3]) / rate
        drive = _unit(deficit / (_EASE_TIME * (limit1 * abs(v1) + limit2 * abs(v2)) + 1e-300))
        push1 = _unit(_GAIN * (v1 * (drive + work[_TRANSFER + i]) + work[_NOISE + i]))
        push2 = _unit(_GAIN * (v2 * (drive - work[_TRANSFER + i]) + work[_NOISE + LANES + i]))
        own = node >= work[_BRANCH + i]
        torque1, torque2 = limit1 * push1, limit2 * push2
        if problem is not None:
            last1, last2, scale = work[TORQUE + i], work[TORQUE + LANES + i], work[_SCALE + i]
            torque1 = last1 + smoothing * (scale * torque1 - last1)
            torque2 = last2 + smoothing * (scale * torque2 - last2)
        work[TORQUE + i] = torque1 if own else earlier1
        work[TORQUE + LANES + i] = torque2 if own else earlier2


@partial(compiled, fastmath={"contract"})
def _run(
    grid: Grid,
    problem: Problem | None,
    x: Array,
    limit: Array,
    earlier: Array,
    policies: Array,
    noise: Array,
) -> tuple[Array, Array, NDArray[np.intp]]:
    blocks = len(policies)
    rows, work = np.empty((blocks, len(earlier), 6 * LANES)), np.zeros(_END)
    scores, nodes = np.empty((2, blocks * LANES)), np.zeros((2, blocks * LANES), np.intp)
    start, trig = (x[0], x[1], x[2], x[3]), trig_of(x[0], x[1])
    model = frictionless(grid) if problem is None else problem.model
    for block in range(blocks):
        for i in range(LANES):
            set_lane(work, i, start, trig, 0.0, 0.0, grid.node / model.steps)
            write(work, SLOPE + i, (0.0, 0.0, 0.0, 0.0))
            write(work, _SCORE + i, (np.inf, np.inf, 0.0, 0.0))
            work[_TRANSFER + i], work[_BRANCH + i], work[_SCALE + i] = policies[block, :, i]
            if problem is not None:
                work[_COST + i] = work[_FASTEST + i] = 0.0
                work[TORQUE + i], work[TORQUE + LANES + i] = problem.last_torque
        for node in range(len(earlier)):
            for i in range(2 * LANES):
                work[_NOISE + i] = noise[block, node // _NOISE_NODES, i // LANES, i % LANES]
            _score_and_act(grid, problem, work, node, start, limit, earlier[node])
            for k in range(4 * LANES):
                rows[block, node, k] = work[STATE + k]
            for k in range(2 * LANES):
                rows[block, node, 4 * LANES + k] = work[TORQUE + k]
            step_intervals(model, work, model.steps)
        for kind in range(2):
            for i in range(LANES):
                scores[kind, block * LANES + i] = work[_SCORE + kind * LANES + i]
                nodes[kind, block * LANES + i] = work[_NODE + kind * LANES + i]
    return rows, scores, nodes
