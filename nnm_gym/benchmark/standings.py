"""Find a row's episodes of the ladder in a results folder, or say why it has no score."""

from nnm_gym.benchmark.changes import changes
from nnm_gym.benchmark.ladder import EPISODES, RUNGS, Standing, condition_of
from nnm_gym.benchmark.summary import Summary
from nnm_gym.controllers import BASELINES
from nnm_gym.support.checks import InputError


class NoScore(InputError):
    """A row was not run on the whole ladder."""

    def __init__(self, name: str, reason: str) -> None:
        super().__init__(name, reason)
        self.name, self.reason = name, reason

    def __str__(self) -> str:
        return f"{self.name!r} has no score, as {self.reason}"


def standing_of(results: Summary, name: str) -> Standing:
    settings = results.settings
    if settings.backend != "mujoco":
        raise NoScore(
            name, f"it ran on the {settings.backend} back end, and the ladder is on MuJoCo"
        )
    if changed := changes(results, "ladder"):
        raise NoScore(name, f"it ran on other conditions than the ladder's: {changed}")
    times, env_steps, missing = {}, {}, []
    for rung in RUNGS:
        index = settings.index_of(condition_of(rung))
        if not _has_agents(results, name, rung, index):
            continue
        if index is None or (name, index) not in results.times:
            missing.append(f"{rung:g}")
            continue
        if (seeds := results.times[name, index].shape[1]) < EPISODES:
            raise NoScore(name, f"it ran on {seeds} of the ladder's {EPISODES} seeds")
        times[rung] = results.times[name, index][:, :EPISODES]
        if index in settings.env_steps.get(name, ()):
            env_steps[rung] = settings.env_steps[name][index]
    if missing:
        reason = f"it has not finished the rungs of {', '.join(missing)} N·m from hanging"
        if name not in settings.limits and name.partition("+")[0] not in BASELINES:
            reason += "; if it has agents for only some rungs, give them by {limit} or in a dict"
        raise NoScore(name, reason)
    if not times:
        raise NoScore(name, "it has no agent for any rung")
    return Standing(name, settings.groups.get(name), times, env_steps)


def standings(results: Summary) -> tuple[list[Standing], dict[str, str]]:
    """The rows that have a score, and for each other row the reason why it has none."""
    found, reasons = [], {}
    for name in results.settings.rows:
        try:
            found.append(standing_of(results, name))
        except NoScore as error:
            reasons[name] = error.reason
    return found, reasons


def _has_agents(results: Summary, name: str, rung: float, index: int | None) -> bool:
    if name in results.settings.limits:
        return [rung, rung] in results.settings.limits[name]
    return index not in results.settings.skipped[name]
