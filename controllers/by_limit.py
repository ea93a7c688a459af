"""Serve a batch whose sub-envs differ in torque limit, with laws that are made for one limit."""

from collections.abc import Callable, Sequence
from typing import Generic, TypeAlias, TypeVar

import numpy as np
from numpy.typing import NDArray

from nnm_gym.envs.task import Task

Law = TypeVar("Law")
Rows: TypeAlias = NDArray[np.intp]


class ByLimit(Generic[Law]):
    """Builds a law from one task of each distinct torque limit, and hands each law its own rows.

    Attributes:
        laws: What `build` returned, from the weakest limit to the strongest.
    """

    def __init__(self, tasks: Sequence[Task], build: Callable[[Task], Law]) -> None:
        rows: dict[tuple[float, float], list[int]] = {}
        for i, task in enumerate(tasks):
            rows.setdefault(task.torque_limit, []).append(i)
        self._pairs = [(build(tasks[rows[x][0]]), np.array(rows[x], np.intp)) for x in sorted(rows)]
        self.laws = [law for law, _ in self._pairs]

    def split(self, n: int) -> list[tuple[Law, Rows]]:
        """Each law with its rows in a batch of `n`. A single law serves a batch of any size."""
        if len(self.laws) == 1 and len(self._pairs[0][1]) != n:
            self._pairs = [(self.laws[0], np.arange(n))]
        return self._pairs
