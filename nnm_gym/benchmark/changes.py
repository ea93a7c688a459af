"""Describe how the task of a run differs from the default task of its suite."""

from dataclasses import asdict
from typing import Any

from nnm_gym.benchmark.fitting import has_default_time
from nnm_gym.benchmark.suites import SUITES
from nnm_gym.benchmark.summary import Summary
from nnm_gym.envs.task import make_task
from nnm_gym.physics.pendulum import Pendulum
from nnm_gym.physics.rig import rig_text


def changes(results: Summary, suite_name: str | None = None) -> str:
    """Return text such as "a pendulum with gravity 1; frame_skip 10", or "" if nothing differs.

    Torque limits, starts and numbers of episodes are left out, as every table shows them. The
    suite to compare with is by default the one that was run.
    """
    suite = SUITES.get(suite_name or results.settings.suite)
    tasks = [condition.task for condition in results.settings.conditions]
    task, usual = tasks[0], make_task(**(suite.settings if suite else {}))
    first, fields = results.settings.conditions[0], _differences(task.pendulum, usual.pendulum)
    found = [f"a pendulum with {fields}"] if fields else []
    if fields := _differences(first.actual_pendulum or task.pendulum, task.pendulum):
        found.append(f"a true pendulum with {fields}, unknown to the controllers")
    if task.rig != usual.rig:
        found.append(rig_text(task.rig))
    if first.env_wrappers:
        found.append(f"the env wrapped in {', '.join(name for name, _ in first.env_wrappers)}")
    for key in ("frame_skip", "reset_noise_scale", "reward"):
        if getattr(task, key) != getattr(usual, key):
            found.append(f"{key} {_text(getattr(task, key))}")
    if not all(map(has_default_time, tasks)):
        found.append(f"time_limit {task.time_limit:g} s")
    return "; ".join(found)


def _differences(pendulum: Pendulum, other: Pendulum) -> str:
    own, plain = asdict(pendulum), asdict(other)
    return ", ".join(f"{key} {_text(own[key])}" for key in own if own[key] != plain[key])


def _text(value: Any) -> str:
    if isinstance(value, tuple):
        return f"({', '.join(map(_text, value))})"
    return f"{value:.6g}" if isinstance(value, float) else str(value)
