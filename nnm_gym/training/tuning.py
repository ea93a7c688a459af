"""The hyperparameters of the model-free baselines. `scripts/search.py` varies them."""

from typing import Any, NamedTuple

from nnm_gym.envs.task import Task, weakness


class Tuning(NamedTuple):
    """The hyperparameters of a model-free run.

    Times are for the paper's pendulum at 0.5 N·m. A resumed run keeps the values it began with.

    Attributes:
        steps: The length of the run, in actions.
        num_envs: The number of sub-envs.
        hold: The number of env steps for which an action is held in training. A single step
            changes the state too little to learn from.
        horizon: The time constant of the discount, in s. For weaker motors it grows with the square
            root of `weakness(task)`.
        episode: The length of a training episode, as a fraction of the env's time limit.
        observation_scale: The factor on the cosines and sines. The two speeds are multiplied by
            this times 0.2 and 0.1 s/rad. With larger inputs, a network learns sooner to resolve the
            small region where the catch is possible.
        value_scale: The value of staying upright forever, which sets the scale of the rewards.
        learning_rate: The rate in the first half of the run. It then decays to zero.
        cooling: The exponent of that decay: the rate is proportional to this power of the number of
            steps that remain.
        batch_size: The size of a minibatch.
        actor: The widths of the actor's hidden layers, which use ReLU.
        critic: The widths of the critic's hidden layers, which use ReLU.
        rollout: For PPO, the number of actions per sub-env between two updates.
        epochs: For PPO, the number of passes over each rollout.
        gae_lambda: For PPO, the λ of generalised advantage estimation.
        log_std: For PPO, the log standard deviation of the actions. It is not learned, because
            it would then shrink before the agent has discovered the catch.
        log_std_drop: For PPO, how far `log_std` falls, linearly over the run. Strong noise finds
            the way to the top, but the agent can learn to balance only under weak noise.
        compress: For PPO, whether advantages pass through asinh, so that the few large ones near
            upright do not dominate those of energy pumping.
        bound_penalty: For PPO, the weight of a loss on mean actions far outside the action range.
        return_steps: For SAC, the n of its n-step returns.
        entropy: For SAC, the entropy coefficient.
        polyak: For SAC, the update rate of the target networks.
        buffer: For SAC, the size of the replay buffer.
        updates: For SAC, the number of gradient steps per step of the vector env.
        first_limit: A curriculum's initial torque limit, as a fraction of the peak gravity torque.
            Zero means no curriculum.
        ramp: The fraction of the run after which a curriculum reaches its final torque limit.
        upright: In a curriculum, the fraction of the sub-envs with `start="upright"`.
        anywhere: In a curriculum, the fraction of the sub-envs with `start="anywhere"`.
        mirror: In a curriculum, whether the policy uses the mirror symmetry.
        fold_speed: With `mirror`, a state is mirrored if the shoulder moves backward faster than
            this, in rad/s.
        history: With a rig, how many of the latest observations the networks see.
        spread: In a curriculum, the widest `reset_noise_scale` of the starts from upright. Their
            scales are spread geometrically up to it. Zero means the task's own scale for all.
        unknown: Whether each sub-env has its own pendulum of the suite "unknown", and every other
            one friction.
    """

    steps: int
    num_envs: int = 1024
    hold: int = 4
    horizon: float = 3.0
    episode: float = 0.5
    observation_scale: float = 3.0
    value_scale: float = 10.0
    learning_rate: float = 3e-3
    cooling: float = 1.0
    batch_size: int = 1024
    actor: tuple[int, ...] = (64, 64)
    critic: tuple[int, ...] = (64, 64)

    rollout: int = 32
    epochs: int = 1
    gae_lambda: float = 0.9
    log_std: float = -1.1
    log_std_drop: float = 0.0
    compress: bool = False
    bound_penalty: float = 0.0

    return_steps: int = 3
    entropy: float = 5e-4
    polyak: float = 0.05
    buffer: int = 200_000
    updates: int = 1

    first_limit: float = 0.0
    ramp: float = 0.6
    upright: float = 0.0
    anywhere: float = 0.0
    mirror: bool = False
    fold_speed: float = 0.0

    history: int = 1
    spread: float = 0.0
    unknown: bool = False


# The hyperparameter search started from the defaults above, and led to these settings.
TUNINGS = {
    ("ppo", "no-aids"): Tuning(
        steps=22_000_000,
        hold=5,
        critic=(64, 64, 64),
        rollout=16,
        gae_lambda=0.8,
        log_std=-0.9,
        bound_penalty=0.1,
    ),
    ("sac", "no-aids"): Tuning(
        steps=18_000_000,
        cooling=2.0,
        buffer=400_000,
        hold=5,
        horizon=2.0,
        episode=1.0,
        batch_size=512,
        critic=(96, 96, 96),
        return_steps=4,
        entropy=1e-3,
        polyak=0.1,
    ),
    ("ppo", "curriculum"): Tuning(
        steps=12_000_000,
        hold=5,
        horizon=2.3,
        actor=(64, 64, 64),
        critic=(64, 64, 64),
        rollout=16,
        gae_lambda=0.8,
        bound_penalty=0.1,
        first_limit=0.19,
        upright=0.1,
        anywhere=0.1,
        mirror=True,
        fold_speed=0.5,
    ),
    ("ppo", "unknown"): Tuning(
        steps=40_000_000,
        hold=3,
        horizon=1.5,
        learning_rate=1.5e-3,
        actor=(128, 64, 64),
        critic=(128, 64, 64),
        rollout=16,
        gae_lambda=0.8,
        log_std=-0.9,
        compress=True,
        bound_penalty=0.1,
        first_limit=0.4,
        upright=0.4,
        anywhere=0.2,
        history=4,
        spread=4.0,
        unknown=True,
    ),
}

# (power, cap): for a weaker motor, the steps are multiplied by min(weakness ** power, cap).
_GROWTH = {"no-aids": (2, 2.8), "curriculum": (1, 10), "unknown": (0, 1)}
_VERY_WEAK = 3.0  # above this weakness, the advantages of pumping are so small as to need asinh
# Above this weakness, PPO without aids would settle for circling at the right energy. It needs more
# noise to find the top, and less later on to balance there.
_WEAK = 1.25
_WEAK_PLAIN_PPO: dict[str, Any] = {
    "steps": 18_000_000,
    "hold": 6,
    "horizon": 2.0,
    "episode": 1.0,
    "learning_rate": 2e-3,
    "log_std": -0.6,
    "log_std_drop": 0.9,
    "compress": True,
}
# The sparse reward is found only near upright, so a curriculum starts most episodes there, at every
# distance. Once it can swing up, more of them start further away.
_SPARSE: dict[str, Any] = {
    "steps": 6_000_000,
    "hold": 3,
    "horizon": 1.5,
    "episode": 0.25,
    "log_std": -0.9,
    "compress": True,
    "first_limit": 0.58,
    "upright": 0.7,
    "anywhere": 0.2,
    "spread": 4.0,
}
_SPARSE_WARM: dict[str, Any] = {
    "steps": 12_000_000,
    "horizon": 2.3,
    "episode": 0.5,
    "ramp": 0.4,
    "upright": 0.4,
    "anywhere": 0.3,
}
# The settings that a warm-started run must share with the run whose networks it copies.
_INHERITED = ("hold", "observation_scale", "actor", "critic", "mirror", "fold_speed", "history")
_HISTORY = 3  # enough to estimate accelerations, and so to undo the lag of differenced speeds


def tuning_for(
    algorithm: str, recipe: str, task: Task, earlier: tuple[Task, Tuning] | None = None
) -> Tuning:
    """Return the hyperparameters of a new run. `earlier` describes its warm start, if any."""
    tuning, (power, most) = TUNINGS[algorithm, recipe], _GROWTH[recipe]
    factor = min(weakness(task) ** power, most)
    if recipe == "curriculum" and weakness(task) > _VERY_WEAK:
        tuning = tuning._replace(compress=True, learning_rate=2e-3)
    if (algorithm, recipe) == ("ppo", "no-aids") and weakness(task) > _WEAK:
        tuning = tuning._replace(**_WEAK_PLAIN_PPO)
    if recipe == "curriculum" and task.reward == "sparse":
        tuning = tuning._replace(**_SPARSE | (_SPARSE_WARM if earlier else {}))
    if not task.rig.is_exact:
        tuning = tuning._replace(history=max(tuning.history, _HISTORY))
    if earlier is not None:
        earlier_task, earlier_tuning = earlier
        tuning = tuning._replace(**{key: getattr(earlier_tuning, key) for key in _INHERITED})
        factor = max(factor - weakness(earlier_task) ** power, 1)
        if max(earlier_task.torque_limit) < 2 * max(task.torque_limit):
            # The limit has less far to fall, so more of the run is spent at the final limit.
            tuning = tuning._replace(ramp=tuning.ramp / 2)
    return tuning._replace(steps=100_000 * round(tuning.steps * factor / 100_000))
