import numpy as np
import pytest
from helpers import pendulums
from hypothesis import given

from nnm_gym import Pendulum
from nnm_gym.envs.task import make_task
from nnm_gym.physics.dynamics import energy, potential_energy, trig_of
from nnm_gym.planning.floor import power_floor
from nnm_gym.planning.plan import known_plans


def test_it_is_the_figure_in_the_docs_and_under_every_plan():
    assert power_floor(make_task(0.5)) == pytest.approx(0.434 / 0.5, abs=0.002)
    for plan in known_plans(Pendulum())[0]:
        assert power_floor(make_task(plan.torque_limit)) < plan.swing_up_time


@given(pendulums)
def test_no_state_gains_energy_faster_and_some_nearly_as_fast(pendulum):
    task, c = make_task((0.5, 0.2), pendulum=pendulum, reset_noise_scale=0), pendulum.coefficients
    rate = np.sqrt(2 * potential_energy(c, trig_of(np.pi - 0.1, 0))) / power_floor(task)
    q1, q2, v1, v2 = np.random.default_rng(0).uniform(-1, 1, (4, 20000)) * [
        [3],
        [3.2],
        [1e3],
        [3e3],
    ]
    rates = (0.5 * abs(v1) + 0.2 * abs(v2)) / np.sqrt(2 * energy(c, trig_of(q1, q2), v1, v2))
    assert 0.9 * rate < rates.max() <= rate
