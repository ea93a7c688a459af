"""Repeat the search behind the hyperparameters of the model-free baselines, and publish it.

    python scripts/search.py RUNS [TRIAL ...]

Each trial in `search.yml` changes some hyperparameters of an earlier one, and is scored by
validation at its last step. Its seed is none of the five that the results use. Finished trials in
the folder RUNS are kept, so it can be stopped and started again.
"""

import sys
from pathlib import Path
from typing import Any

import torch
import yaml
from pages import DATA, publish_rows
from sb3_contrib import TQC, CrossQ
from stable_baselines3 import PPO, SAC

from nnm_gym import curves
from nnm_gym.envs.task import make_task
from nnm_gym.support.parallel import open_pool
from nnm_gym.training import ValidationCallback
from nnm_gym.training.baselines import model_free
from nnm_gym.training.trainer import prepare_process
from nnm_gym.training.tuning import Tuning

ALGORITHMS = {"ppo": PPO, "sac": SAC, "tqc": TQC, "crossq": CrossQ}
SEED = 3_000_000
VALIDATIONS = 5
HEADER = "trial", "settings", "million_env_steps", "success_percent", "swing_up_time", "mean_return"
TRIALS: dict[str, dict[str, Any]] = yaml.safe_load(Path(__file__).with_suffix(".yml").read_bytes())


def settings_of(name: str) -> dict[str, Any]:
    """A trial's own, on top of those of the trial that it is `like`."""
    trial = dict(TRIALS[name])
    return (settings_of(trial.pop("like")) if "like" in trial else {}) | trial


def run(root: Path, name: str) -> list[curves.Point]:
    """The trial's curve. One that comes `after` another goes on from that one's networks."""
    curve, weights = root / f"{name}.csv", root / f"{name}.pt"
    if weights.exists():
        return curves.read(curve)
    prepare_process()
    curve.unlink(missing_ok=True)
    settings = settings_of(name)
    algorithm = ALGORITHMS[settings.pop("algorithm")]
    task = make_task(settings.pop("limit"), reward=settings.pop("reward", "dense"))
    earlier = settings.pop("after", None)
    limit = earlier and make_task(settings_of(earlier)["limit"]).torque_limit
    tuning = Tuning(**settings)
    recipe = model_free(algorithm, tuning, task, limit)
    model, steps = recipe.model(SEED), settings["steps"]
    if earlier:
        learned = torch.load(root / f"{earlier}.pt", weights_only=True)
        model.policy.load_state_dict(learned | {"log_std": model.policy.log_std})
    every = 1.01 * steps * tuning.held_steps(task) / VALIDATIONS  # the last one comes at the end

    def policy(observations: Any) -> Any:
        scaled = model.get_vec_normalize_env().normalize_obs(observations)
        return model.predict(scaled, deterministic=True)[0]

    validation = ValidationCallback(
        curve, name, every=every, policy=policy, torque_limit=task.torque_limit
    )
    model.learn(steps, [*recipe.callbacks, validation], log_interval=None)
    torch.save(model.policy.state_dict(), weights)
    return validation.points


def row(name: str, curve: list[curves.Point]) -> list[object]:
    changes = ", ".join(f"{key} {value}" for key, value in TRIALS[name].items())
    last = curve[-1]
    scores = round(100 * last.success), f"{last.swing_up_time:.2f}", round(last.mean_return)
    return [name, changes, round(last.env_steps / 1e6), *scores]


if __name__ == "__main__":
    if len(sys.argv) < 2 or not TRIALS.keys() >= set(sys.argv[2:]):
        raise SystemExit(f"{__doc__}\nThe trials are {', '.join(TRIALS)}.")
    root, names = Path(sys.argv[1]).absolute(), sys.argv[2:] or list(TRIALS)
    found: dict[str, list[curves.Point]] = {}
    with open_pool(1 if len(names) == 1 else None) as pool:
        while waiting := [name for name in names if name not in found]:
            ready = [x for x in waiting if settings_of(x).get("after") not in waiting]
            found |= dict(pool.run(run, ready, root))
    publish_rows(DATA / "search.csv", HEADER, [row(name, found[name]) for name in names])
