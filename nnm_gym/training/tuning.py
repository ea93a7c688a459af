"""The hyperparameters of the model-free baselines. `scripts/search.py` varies them."""

from typing import NamedTuple

from nnm_gym.envs.task import Task, weakness


class Tuning(NamedTuple):
    """Times are for the paper's pendulum at 0.5 N·m. A run's folder keeps the values it began with.

    Attributes:
        steps: actions in a run.
        hold: env steps for which an action is held in training. One alone changes too little.
        horizon: the time constant of the discount, s. It grows as the root of the time limit.
        episode: the length of a training episode, as a share of the env's time limit.
        observation_scale: what the cosines and sines are multiplied by. The speeds get 0.2 and 0.1
            s/rad times that. Larger inputs let a network draw the small region of the catch sooner.
        value_scale: the value of staying upright for good, which sets the scale of the rewards.
        learning_rate: over the first half of the run. It then falls to zero.
        cooling: it falls as this power of the steps that are left.
        actor, critic: the widths of the hidden layers, which have ReLUs.
        rollout: for PPO, the actions of each sub-env between two updates.
        log_std: for PPO. It is frozen, because a free one shrinks before the catch is found.
        compress: for PPO, whether advantages pass through asinh, so that the few large ones near
            the top do not drown those of pumping.
        bound_penalty: for PPO, the weight of a loss on means far past the range of the actions.
        return_steps, entropy, polyak, buffer, updates: for SAC, the length of its returns, the
            entropy's weight, the rate of the target network, the replay buffer's size, and the
            gradient steps for each step of all sub-envs.
        first_limit: where a curriculum starts, as a share of the peak gravity torque.
        ramp: the share of the run after which a curriculum has reached its last limit.
        upright, anywhere: in a curriculum, the shares of the sub-envs that have these starts.
        mirror: in a curriculum, whether the policy has the mirror symmetry.
        fold_speed: rad/s. A state is mirrored if the shoulder moves backward faster than this.
        history: behind a rig, how many of the latest observations the networks see.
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


# The defaults above are where the search began. These are the trials that it ended with.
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
}

# A weaker motor gets more steps, by this power of its weakness, and at most so many times as many.
_GROWTH = {"no-aids": (2, 2.8), "curriculum": (1, 10)}
_VERY_WEAK = 3.0  # from this weakness on, pumping is faint enough to need the compression
# What a run that goes on from another one's networks must share with it.
_INHERITED = ("hold", "observation_scale", "actor", "critic", "mirror", "fold_speed", "history")
_HISTORY = 3  # enough to tell an acceleration, and so to undo the lag of differenced speeds


def tuning_for(
    algorithm: str, recipe: str, task: Task, earlier: tuple[Task, Tuning] | None = None
) -> Tuning:
    """The hyperparameters of a new run. `earlier` describes its warm start."""
    tuning, (power, most) = TUNINGS[algorithm, recipe], _GROWTH[recipe]
    factor = min(weakness(task) ** power, most)
    if recipe == "curriculum" and weakness(task) > _VERY_WEAK:
        tuning = tuning._replace(compress=True, learning_rate=2e-3)
    if not task.rig.is_exact:
        tuning = tuning._replace(history=_HISTORY)
    if earlier is not None:
        earlier_task, earlier_tuning = earlier
        tuning = tuning._replace(**{key: getattr(earlier_tuning, key) for key in _INHERITED})
        factor = max(factor - weakness(earlier_task) ** power, 1)
        if max(earlier_task.torque_limit) < 2 * max(task.torque_limit):
            tuning = tuning._replace(ramp=tuning.ramp / 2)  # a short way down leaves more to polish
    return tuning._replace(steps=100_000 * round(tuning.steps * factor / 100_000))
