from dataclasses import replace

import gymnasium as gym
import numpy as np
import pytest
from helpers import make, make_vec, play

from nnm_gym import Pendulum, Rig, benchmark, controllers, wrappers
from nnm_gym.physics.dynamics import wrap

NO_DELAY = Rig(2 * np.pi / 2**14, speeds="differenced", torque_noise=0.003)
SEED = 1_000_000


def speed_errors(env, steps, before_step=lambda k: None):
    """Of the observations against the true state, (steps, 2), under a pumping law."""
    observation, errors = env.reset(seed=SEED)[0], []
    for k in range(steps):
        before_step(k)
        observation = env.step(np.sign(observation[4:]) + 0.1)[0]
        errors.append(observation[4:] - env.unwrapped.state[2:])
    return np.abs(errors)


@pytest.mark.parametrize(
    "rig", [NO_DELAY, Rig(angle_noise=0.001, speed_noise=0.05)], ids=["differenced", "noisy"]
)
def test_it_is_far_nearer_the_truth_than_the_sensors(rig):
    raw, estimated = (
        speed_errors(x(make(rig=rig)), 200)[50:] for x in (gym.Wrapper, wrappers.EstimateState)
    )
    assert estimated.mean() < min(raw.mean() / 8, 0.005)


@pytest.mark.parametrize("delay", [0.004, 0.04, 0.054])
def test_it_shows_the_state_at_which_the_next_torque_will_act(delay):
    actions, late = np.random.default_rng(0).uniform(-1, 1, (100, 2)), round(1000 * delay)
    env, fine = wrappers.EstimateState(make(rig={"delay": delay})), make(frame_skip=1)
    env.reset(seed=0), fine.reset(seed=0)
    for _ in range(late):
        fine.step(np.zeros(2))
    for action in actions:
        wanted = [fine.step(action)[0] for _ in range(20)][-1]
        assert env.step(action)[0] == pytest.approx(wanted, abs=1e-3)


def test_its_doubt_matches_its_errors_and_it_learns_masses_and_friction():
    truth = Pendulum(mass=(0.7, 0.63), friction=(0.1, 0.05), damping=(0.004, 0))
    env, policy = (
        make_vec(8, rig="encoder", pendulum=truth),
        controllers.make("energy", make(rig="encoder")),
    )
    observations, state, scaled = env.reset(seed=SEED)[0], None, []
    for _ in range(300):
        actions, state = policy.predict(observations, state)
        observations, own = env.step(actions)[0], policy.layer_memories(state)["estimator"]
        variances = np.einsum("nii->ni", own["covariance"])[:, :4]
        scaled.append(wrap(own["state"] - env.state) ** 2 / variances)
    assert 0.2 < np.mean(scaled[100:]) < 2
    assert own["links"] == pytest.approx(np.tile(truth.coefficients[:5], (8, 1)), rel=0.01)
    assert own["friction"] == pytest.approx(np.tile(truth.friction, (8, 1)), abs=0.01)


@pytest.mark.parametrize("knock", [(0, 0, 2, -3), (2, -1, 0, 5)], ids=["a push", "a jump"])
def test_it_recovers_from(knock):
    env = wrappers.EstimateState(make(rig=NO_DELAY))

    def before_step(k):
        env.unwrapped.state = env.unwrapped.state + np.multiply(knock, k == 100)

    assert speed_errors(env, 150, before_step)[106:].max() < 0.05


@pytest.mark.parametrize("mode", ["NextStep", "SameStep"])
def test_the_vector_wrapper_is_the_single_one_through_resets(mode):
    settings = {"rig": "encoder", "time_limit": 0.1}
    ours = wrappers.VectorEstimateState(make_vec(2, autoreset_mode=mode, **settings))
    theirs = gym.vector.SyncVectorEnv(
        [lambda: wrappers.EstimateState(make(**settings))] * 2, autoreset_mode=mode
    )
    assert ours.reset(seed=0)[0] == pytest.approx(theirs.reset(seed=0)[0])
    for actions in np.random.default_rng(0).uniform(-2, 2, (14, 2, 2)):
        got, wanted = ours.step(actions), theirs.step(actions)
        assert got[0] == pytest.approx(wanted[0], abs=1e-6)
        if "final_obs" in wanted[4]:
            assert got[4]["final_obs"][1] == pytest.approx(wanted[4]["final_obs"][1], abs=1e-6)


def test_the_wrapper_acts_as_the_layer_and_no_controller_estimates_twice():
    ends = []
    for wrap_env in (gym.Wrapper, wrappers.EstimateState):
        env = wrap_env(make(rig="encoder", time_limit=1))
        play(env, controllers.make("nnm-mode2", env))
        ends.append(env.unwrapped.state)
    assert ends[0] == pytest.approx(ends[1], abs=1e-3) and np.abs(ends[0]).max() > 0.5


@pytest.mark.parametrize(
    ("name", "limit", "seconds"),
    [
        ("nnm-mode1", 0.5, 13),
        ("nnm-mode2", 0.05, 57),
        ("nnm-lp", 0.1, 26),
        ("min-time", 0.1, 13),
        ("fvi", 0.1, 15),
        ("mpc", 0.5, 3.3),
    ],
)
def test_behind_encoders_the_baselines_swing_up_only_with_it(name, limit, seconds):
    env = make_vec(3, rig="encoder", torque_limit=limit, time_limit=1.5 * seconds + 3)
    times = play(env, controllers.make(name, env), SEED)["swing_up_time"]
    assert np.median(times) < seconds and np.isfinite(times).all()
    raw = play(env, controllers.make(name, env, estimate_state=False), SEED)
    in_time = raw["swing_up_time"] < make(torque_limit=limit).unwrapped.time_limit - 3
    assert in_time.sum() <= (2 if name == "mpc" else 0), raw["swing_up_time"]


def test_friction_and_wrong_masses_behind_encoders():
    truth = replace(Pendulum(), friction=(0.251, 0.188), mass=(0.695, 0.63))
    policy = controllers.make("nnm-mode2", make(rig="encoder"))
    assert play(make_vec(5, rig="encoder", pendulum=truth), policy, SEED)["is_success"].all()


@pytest.mark.parametrize("start", ["hanging", "upright"])
def test_a_loop_that_drops_the_state_acts_the_same_and_sees_each_reset(start):
    env = make(rig="encoder", start=start, time_limit=1)
    dropping, passing = (controllers.make("nnm-mode2", env) for _ in range(2))
    for seed in range(2):
        observation, state = env.reset(seed=seed)[0], None
        for _ in range(50):
            action, state = passing.predict(observation, state)
            assert dropping.predict(observation)[0].tolist() == action.tolist()
            observation = env.step(action)[0]


def test_a_bare_network_gets_it_only_on_request_and_a_delay_can_be_too_long():
    def layers(name, **options):
        policy = controllers.make(name, make(rig="encoder"), **options)
        return list(policy.layer_memories(policy.predict([1, 0, 1, 0, 0, 0])[1]))

    assert (layers("ppo"), layers("ppo", estimate_state=True)) == ([], ["estimator"])
    assert layers("ppo-lqr") == ["estimator", "friction", "catch"]
    with pytest.raises(ValueError, match="delay of under 63 control steps"):
        controllers.make("nnm-mode2", make(rig={"delay": 0.1}, frame_skip=1))


def test_a_model_that_trained_behind_the_wrapper_is_scored_behind_it_once_that_is_named():
    from stable_baselines3 import PPO

    from nnm_gym.training import SB3VecEnv

    single = wrappers.EstimateState(make(rig="encoder"))
    vector = SB3VecEnv(wrappers.VectorEstimateState(make_vec(1, rig="encoder")))
    models = [PPO("MlpPolicy", env, n_steps=8, batch_size=8, seed=0) for env in (single, vector)]
    act = lambda x: models[0].predict(x, deterministic=True)[0]  # noqa: E731
    named = {"single": models[0], "vector": models[1], "function": act}
    agents = {name: benchmark.Wrapped(x, wrappers.EstimateState) for name, x in named.items()}
    agents["bare"] = act
    options = {"torque_limits": [0.5], "seeds": 1, "time_limit": 0.4, "start": "anywhere"}
    with pytest.raises(ValueError, match="trained behind EstimateState"):
        benchmark.run("encoder", controllers=[], agents=named, workers=1, **options)
    results = benchmark.run("encoder", controllers=[], agents=agents, workers=1, **options)
    single, vector, function, bare = (cell.costs["effort"] for cell in results.cells)
    assert single == vector == function != bare


def test_a_control_loop_takes_raw_angles_and_gives_torques():
    env = make(rig="encoder", torque_limit=0.3, time_limit=14)
    loop = controllers.loop("nnm-mode2", torque_limit=0.3)
    observation = env.reset(seed=SEED)[0]
    for _ in range(700):
        torques = loop(np.arctan2(observation[1:4:2], observation[0:4:2]))
        observation, _, _, _, info = env.step(torques / 0.3)
    assert info["is_success"] and loop.dt == 0.02
