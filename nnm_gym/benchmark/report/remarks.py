"""The remarks that are printed under the tables, one to a line."""

from collections import Counter
from collections.abc import Iterator

from nnm_gym.benchmark.fitting import rate_advice
from nnm_gym.benchmark.report.tables import (
    ABSENT,
    MIN_EPISODES_TO_RANK,
    episodes_text,
    has_scores,
    is_published,
)
from nnm_gym.benchmark.settings import Settings
from nnm_gym.benchmark.standings import standings
from nnm_gym.benchmark.summary import Summary
from nnm_gym.episodes.admission import UNKNOWN
from nnm_gym.support.spelling import limit_text


def remarks(results: Summary, on_published: bool = True) -> list[str]:
    """Return the remarks. Rows with the same remark share a line.

    Without `on_published`, there are none on rows that have only published episodes.
    """
    rows: dict[str, list[str]] = {}
    for name, reason in standings(results)[1].items() if has_scores(results) else ():
        rows.setdefault(f"has no score, as {reason}", []).append(name)
    for name in results.settings.rows:
        if not on_published and is_published(results, name):
            continue
        for remark in _remarks_on(results, name):
            rows.setdefault(remark, []).append(name)
    lines = [f"{', '.join(names)}: {remark}" for remark, names in rows.items()]
    if results.unfinished:
        lines.append(f"{results.unfinished} cells are unfinished; repeat the run to finish them")
    conditions = results.settings.conditions
    if (
        results.settings.suite != "paper"
        and min(each.seeds for each in conditions) < MIN_EPISODES_TO_RANK
    ):
        lines.append("To rank the controllers, run more episodes, for example with --seeds 20")
    return [*filter(None, [rate_advice(conditions[0].task)]), *lines]


def _remarks_on(results: Summary, name: str) -> Iterator[str]:
    """Yield a row's remarks: its skipped conditions, notes, errors, failures and training seeds."""
    settings, cells = results.settings, [x for x in results.cells if x.controller == name]
    if settings.skipped[name]:
        yield f"{ABSENT} where it {_why_skipped(settings, name)}"
    if notes := [*settings.notes.get(name, ()), *_notes_with_limits(results, name)]:
        yield "; ".join(notes)
    if any(UNKNOWN in plan.agents for plan in settings.plans[name].values()):
        yield "holds something whose contents cannot be read, so it is run again every time"
    known = ([x for x in plan.agents if x != UNKNOWN] for plan in settings.plans[name].values())
    if any(len(set(agents)) < len(agents) for agents in known):
        yield "has the same agent more than once, so its intervals are wrong"
    if name in results.errors:
        count = sum(cell.errors for cell in cells)
        yield f"failed {count} episodes by an error, for example: {results.errors[name]}"
    if failures := sum((Counter(cell.failures) for cell in cells), Counter[str]()):
        yield "; ".join(f"{why} in {episodes_text(n)}" for why, n in failures.most_common())
    if not has_scores(results) and (counts := [x.env_steps for x in cells if x.env_steps]):
        yield f"has learned from up to {max(counts):,} env steps"
    if (agents := max((len(cell.success_by_agent) for cell in cells), default=0)) > 1:
        whole = (x.success_by_agent for x in cells if len(x.success_by_agent) == agents)
        each = ", ".join(f"{sum(rate) / len(rate):.0%}" for rate in zip(*whole, strict=True))
        yield f"pools {agents} agents, which succeed in {each} of episodes"


def _why_skipped(settings: Settings, name: str) -> str:
    limits = settings.limits.get(name)
    for index, reason in sorted(settings.skipped[name].items()):
        if not limits or list(settings.conditions[index].task.torque_limit) in limits:
            return f"cannot run, for example: {reason}"
    return "has no agent"


def _notes_with_limits(results: Summary, name: str) -> list[str]:
    limits: dict[str, dict[str, None]] = {}
    for index, notes in sorted(results.settings.limit_notes.get(name, {}).items()):
        limit = limit_text(results.settings.conditions[index].task.torque_limit)
        for note in notes:
            limits.setdefault(note, {})[limit] = None
    return [f"{note} at {', '.join(each)} N·m" for note, each in limits.items()]
