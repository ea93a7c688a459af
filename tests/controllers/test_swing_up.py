from itertools import groupby

import numpy as np
import pytest
from helpers import ROOT, make, make_vec, play

from nnm_gym import Pendulum, controllers
from nnm_gym.benchmark import paper
from nnm_gym.planning.plan import plans_for

FVI_TARGETS = (3.4, 5.3, 8.0, 15.5, 31, 83)
RELEASED_TIMES = {  # the settle times of version 0.2.0 in the paper's experiment
    "nnm-mode1": (12.65, 20.74, 28.62, 56.31, 109.64, 274.91),
    "nnm-mode2": (6.82, 10.16, 14.03, 27.12, 51.85, 128.88),
}


def batch(name, n, backend="numba", **settings):
    env = make_vec(n, backend, **settings)
    return play(env, controllers.make(name, env))


@pytest.mark.parametrize("name", RELEASED_TIMES)
@pytest.mark.parametrize(("cells", "frame_skip"), [(slice(3), 1), (slice(3, 6), 10)])
def test_every_cell_of_the_papers_table_is_beaten_and_none_got_slower(name, cells, frame_skip):
    """At the paper's 1 kHz, the weakest motors would take minutes. `make benchmark` runs those."""
    published = paper.TIMES[paper.MODES[name]]
    allowed = np.minimum(published, 1.03 * np.array(RELEASED_TIMES[name]))[cells]
    settings = {"frame_skip": frame_skip, "reset_noise_scale": 0, "time_limit": allowed.max() + 3}
    times = batch(name, 3, torque_limit=paper.LIMITS[cells], **settings)
    assert times["is_success"].all()
    assert (times["settle_time"] < allowed).all()


@pytest.mark.parametrize(
    ("name", "limit"), [("nnm-mode1", 15.07), ("nnm-mode2", 8.67), ("min-time", 3.9)]
)
@pytest.mark.parametrize("frame_skip", [1, 7])
def test_other_rates_on_mujoco(name, limit, frame_skip):
    env = make(frame_skip=frame_skip, time_limit=limit + 2.5)
    info = play(env, controllers.make(name, env))
    assert info["is_success"]
    assert info["settle_time"] <= limit


@pytest.mark.parametrize("name", ["nnm-mode1", "nnm-mode2", "nnm-lp"])
def test_one_rule_serves_other_limits_and_unequal_pairs(name):
    limits = [(2, 2), (0.9, 0.9), (0.13, 0.13), (0.5, 0.3), (0.15, 1), (4, 0.1)] * 2
    assert batch(name, len(limits), torque_limit=limits, time_limit=60)["is_success"].all()


@pytest.mark.parametrize("name", ["nnm-mode1", "nnm-mode2", "nnm-lp", "min-time"])
def test_from_anywhere(name):
    assert batch(name, 20, start="anywhere")["is_success"].sum() >= 19


def test_min_time_is_as_fast_as_its_plans_and_faster_than_any_row_of_0_3_0():
    info = batch("min-time", 30, torque_limit=np.tile(paper.LIMITS, 5), time_limit=62)
    assert info["is_success"].all()
    planned = [plans_for(Pendulum(), np.full(2, x), 2)[0].swing_up_time for x in paper.LIMITS]
    assert np.median(info["swing_up_time"].reshape(5, 6), axis=0) == pytest.approx(
        planned, rel=0.015
    )
    assert (planned < np.array([2.76, 4.29, 5.96, 11.80, 22.78, 56.94])).all()


@pytest.mark.parametrize(
    "settings",
    [{"rig": "encoder"}, {"frame_skip": 7}, {"pendulum": Pendulum(mass=(0.665, 0.66183))}],
    ids=["rig", "rate", "unknown mass"],
)
def test_min_time_takes_the_plan_with_a_reserve_where_it_needs_one(settings):
    env = make_vec(4, torque_limit=0.2, time_limit=10, **settings)
    model = make(torque_limit=0.2) if "pendulum" in settings else env
    assert play(env, controllers.make("min-time", model))["swing_up_time"] == pytest.approx(
        6, abs=0.3
    )


@pytest.mark.filterwarnings("error")
def test_min_time_finds_its_plan_for_a_limit_that_is_rounded():
    assert batch("min-time", 1, torque_limit=0.7 - 0.2, time_limit=6)["swing_up_time"] < 2.7


def test_min_time_uses_the_best_plan_that_fits_and_says_so():
    with pytest.warns(UserWarning, match=r"plan for 0.3 N·m.*nnm-gym plan --torque-limit 0.4:0.35"):
        info = batch("min-time", 3, torque_limit=(0.4, 0.35), time_limit=9)
    assert (info["swing_up_time"] < 4.3).all()


@pytest.mark.parametrize("name", ["nnm-mode1", "nnm-mode2", "min-time"])
def test_knocked_off_the_top_it_comes_back(name):
    env = make(start="upright", time_limit=40, backend="numba")
    policy, stages = controllers.make(name, env), []
    observation, state = env.reset(seed=0)[0], None
    for step in range(2000):
        if step == 100:
            env.unwrapped.state += (0, 0, 1, -4)
        action, state = policy.predict(observation, state)
        observation, _, _, _, info = env.step(action)
        stages.append(policy.stage)
    visited = [stage for stage, _ in groupby(stages)]
    assert (visited[:2], visited[-1]) == (["Hold", "Bootstrap"], "Hold")
    assert info["is_success"]
    assert info["swing_up_time"] > 5


@pytest.mark.parametrize("name", ["nnm-mode2", "nnm-lp"])
def test_the_stages_and_the_parts_of_the_torque_can_be_read(name):
    env = make(reset_noise_scale=0)
    policy, stages = controllers.make(name, env), []
    observation, _ = env.reset()
    for _ in range(450):
        action, _ = policy.predict(observation)
        stages.append(policy.stage)
        if policy.stage == "SwingUp":
            assert sum(policy.torque_parts.values()) == pytest.approx(0.5 * action, abs=1e-6)
        observation = env.step(action)[0]
    assert [stage for stage, _ in groupby(stages)] == ["Start", "SwingUp", "Hold"]


def test_friction_beyond_the_motors_is_announced():
    with pytest.warns(UserWarning, match="friction takes more than motors of 0.5 N·m"):
        controllers.make("nnm-mode2", make(pendulum=Pendulum(damping=(0.1, 0.1))))


@pytest.mark.parametrize("name", ["ppo", "sac", "ppo-lqr", "sac-lqr", "fvi"])
def test_shipped_agents_swing_up_and_settle_on_mujoco(name):
    info = batch(name, 10, "mujoco", time_limit=12)
    assert (info["is_success"] & (info["settle_time"] < 12)).sum() >= 9


@pytest.mark.parametrize(("limit", "target"), list(zip(paper.LIMITS, FVI_TARGETS, strict=True)))
def test_fvi_meets_its_targets(limit, target):
    assert (
        np.median(batch("fvi", 7, torque_limit=limit, time_limit=target + 3)["swing_up_time"])
        <= target
    )


@pytest.mark.parametrize("name", ["ppo", "sac", "fvi"])
def test_a_limit_between_the_rungs_is_no_slower_than_the_rung_below(name):
    def median(limit):
        return np.median(batch(name, 15, torque_limit=limit, time_limit=12)["swing_up_time"])

    rung = median(0.3)
    assert rung < 9
    assert controllers.make(name, make(torque_limit=0.7 - 0.2)).agents[0].torque_limit[0] == 0.5
    assert all(median(limit) <= rung + 0.05 for limit in (0.31, (2, 0.35), 0.49))


def test_agents_of_one_motor_and_without_aids_serve_only_their_own_kind():
    def served(name, limit):
        (agent,) = controllers.make(name, make(torque_limit=limit)).agents
        return agent.torque_limit.tolist(), agent.settings["features"] == "observation"

    assert served("fvi", (0, 2)) == ([0, 0.5], False)
    assert served("fvi", (0.6, 0.1)) == ([0.1, 0.1], False)
    assert served("ppo", 0.9) == ([0.5, 0.5], False)
    assert served("sac-no-aids", 3) == ([2, 2], True)
    assert served("ppo-no-aids", 0.1) == ([0.1, 0.1], True)
    assert served("ppo-no-aids", 0.15) == ([0.2, 0.2], True)  # as the weaker agent fails
    assert batch("sac-no-aids", 5, torque_limit=0.9)["is_success"].all()
    with pytest.raises(ValueError, match=r"nnm-gym train ppo --no-aids --torque-limit 0.05"):
        served("ppo-no-aids", 0.05)


def test_energy_shaping_gets_the_energy_and_nearly_always_the_top():
    info = batch("energy", 20, reset_noise_scale=0.01)
    assert info["energy"] == pytest.approx([Pendulum().max_energy] * 20, abs=0.3)
    assert info["is_success"].sum() >= 18


@pytest.mark.parametrize("limit", [(0.5, 0), (0, 0.5)])
def test_the_catch_balances_with_one_motor(limit):
    info = batch(
        "energy", 5, torque_limit=limit, start="upright", reset_noise_scale=0.002, time_limit=5
    )
    assert info["is_success"].all()


def test_energy_shaping_serves_another_pendulum():
    info = batch("energy", 20, pendulum=ROOT / "examples" / "pendulum.yml")
    assert info["is_success"].sum() >= 14


def test_between_two_limits_no_training_seed_is_served_by_its_failed_run():
    env = make(torque_limit=3)
    agents = [controllers.make("ppo-stock", env, training_seed=k).agents[0] for k in (0, 1)]
    assert [agent.torque_limit[0] for agent in agents] == [2, 4]  # seed 1 failed at 2 N·m
