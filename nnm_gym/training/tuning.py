"""The model-free hyperparameters, which `scripts/search.py` varies, and the lengths of all runs."""

from typing import Any, NamedTuple

from nnm_gym.envs.task import Task, weakness
from nnm_gym.physics.linear import slowness


class Tuning(NamedTuple):
    """The hyperparameters of a model-free run.

    Times are for the paper's pendulum at 0.5 N·m. A resumed run keeps the values it began with.
    """

    steps: int  # the length of the run, in actions
    num_envs: int = 1024
    hold: int = 4  # env steps per action; a single one changes the state too little to learn from
    horizon: float = 3.0  # s, the discount's time constant; it grows with √weakness(task)
    episode: float = 0.5  # the length of an episode, as a fraction of the env's time limit
    observation_scale: float = 3.0  # with large inputs, a network resolves the catch sooner
    value_scale: float = 10.0  # the value of staying upright forever, which scales the rewards
    learning_rate: float = 3e-3  # in the first half of the run; it then decays to zero
    cooling: float = 1.0  # it decays as this power of the number of steps that remain
    batch_size: int = 1024
    actor: tuple[int, ...] = (64, 64)  # the widths of the hidden layers, which use ReLU
    critic: tuple[int, ...] = (64, 64)

    # For PPO.
    rollout: int = 32  # actions per sub-env between two updates
    epochs: int = 1  # passes over each rollout
    gae_lambda: float = 0.9
    log_std: float = -1.1  # of the actions; if learned, it would shrink before the catch is found
    log_std_drop: float = 0.0  # its linear fall over the run, since balancing needs weak noise
    compress: bool = False  # asinh of the advantages, or the few near upright drown the others
    bound_penalty: float = 0.0  # the weight of a loss on mean actions far outside their range

    # For SAC.
    return_steps: int = 3  # the n of its n-step returns
    entropy: float = 5e-4  # the entropy coefficient
    polyak: float = 0.05  # the update rate of the target networks
    buffer: int = 200_000  # the size of the replay buffer
    updates: int = 1  # gradient steps per step of the vector env

    # For a curriculum.
    first_limit: float = 0.0  # as a fraction of the peak gravity torque; zero means no curriculum
    ramp: float = 0.6  # the fraction of the run after which the torque limit is the final one
    upright: float = 0.0  # the fraction of the sub-envs with start="upright"
    anywhere: float = 0.0  # the fraction with start="anywhere"
    spread: float = 0.0  # if not zero, the noise of the starts from upright ranges up to this
    mirror: bool = False  # whether the policy uses the mirror symmetry
    fold_speed: float = 0.0  # rad/s; a state is mirrored if the shoulder moves backward faster

    # Behind a rig.
    history: int = 1  # how many of the latest observations the networks see
    unknown: bool = False  # whether each sub-env has its own pendulum of the suite "unknown"

    def held_steps(self, task: Task) -> int:
        """Return the number of the task's steps for which an action is held."""
        return max(round(self.hold * slowness(task.pendulum)), 1)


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


# The other recipes' lengths in actions at 0.5 N·m, and the power of the time limit in them.
_LENGTHS = {
    "aided": ({"ppo": 2_500_000, "sac": 1_500_000, "fvi": 5_000_000}, 0.5),
    "stock": ({"ppo": 300_000, "sac": 10_000}, 1.0),  # a few minutes
    "normalised": ({"ppo": 1_000_000}, 0.0),  # the ladder's small budget
}
_MOST_GROWTH = 2.5


def default_steps(algorithm: str, recipe: str, task: Task) -> int:
    """Return the default length of a run without a `Tuning`, in actions. Weak motors get more."""
    lengths, power = _LENGTHS[recipe]
    growth = min((task.time_limit / 20) ** power, _MOST_GROWTH)
    return 5000 * round(lengths[algorithm] * growth / 5000)
