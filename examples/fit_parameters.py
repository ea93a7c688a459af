"""Find a pendulum's parameters from a noisy recording, by gradients through the functional env.

    nnm-gym run energy --pendulum examples/pendulum.yml --time-limit 8 --csv run.csv
    python examples/fit_parameters.py run.csv examples/pendulum.yml

The fit starts from the paper's pendulum. The second file holds the true pendulum, and is only used
to report the errors. The motion is chaotic, so the recording is cut into short pieces, whose
initial states are fitted too (multiple shooting).
"""

import sys
from typing import Any

import jax
import numpy as np
from scipy.optimize import least_squares

from nnm_gym import functional

jax.config.update("jax_enable_x64", True)  # type: ignore[no-untyped-call]

NOISE = np.array([0.002, 0.002, 0.05, 0.05])  # rad and rad/s, added here as a sensor would
PIECE = 10  # steps

table = np.loadtxt(sys.argv[1], delimiter=",", skiprows=1)
table = table[: len(table) // PIECE * PIECE].reshape(-1, PIECE, 7)
measured = table[..., 1:5] + NOISE * np.random.default_rng(0).normal(size=table[..., 1:5].shape)
limit = np.abs(table[..., 5:]).max()
env, guess = functional.make(torque_limit=limit)
key = jax.random.key(0)


def params_of(unknowns: Any) -> functional.Params:
    """The motion determines only five parameters, so the masses can keep their guessed values."""
    length = guess.pendulum.length.at[0].set(unknowns[4])
    fitted = guess.pendulum.replace(com=unknowns[:2], inertia=unknowns[2:4], length=length)
    return guess.replace(pendulum=fitted)


def rollout(params: functional.Params, start: Any, torques: Any) -> Any:
    def step(state: functional.State, torque: Any) -> Any:
        return env.step(key, state, torque / limit, params)[1], state.x

    return jax.lax.scan(step, env.reset(key, params, start)[1], torques)[1]


def wrap(angles: Any) -> Any:
    return (angles + np.pi) % (2 * np.pi) - np.pi


@jax.jit
def residuals(unknowns: Any) -> Any:
    starts = unknowns[5:].reshape(-1, 4)
    error = jax.vmap(rollout, (None, 0, 0))(params_of(unknowns), starts, table[..., 5:]) - measured
    return (error.at[..., :2].set(wrap(error[..., :2])) / NOISE).ravel()


initial = guess.pendulum
unknowns = np.hstack([initial.com, initial.inertia, initial.length[0], measured[:, 0].ravel()])
fit = least_squares(residuals, unknowns, jax.jit(jax.jacfwd(residuals)), x_scale="jac")

found = params_of(fit.x).pendulum.coefficients
truth = functional.make(pendulum=sys.argv[2])[1].pendulum.coefficients
for name, value, true in list(zip(found._fields, found, truth, strict=True))[:5]:
    print(f"{name:9} {value:8.5f}, and truly {true:8.5f}: off by {abs(value / true - 1):.2%}")
