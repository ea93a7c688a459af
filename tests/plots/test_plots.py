from functools import partial

import numpy as np
import pytest
from matplotlib.colors import to_hex

from nnm_gym.benchmark.suites import SUITES
from nnm_gym.plots.comparison import Curve, Legend, time_against_limit, time_by_name


@pytest.mark.parametrize("draw", [time_against_limit, partial(time_by_name, where="")])
def test_an_interval_that_includes_failure_runs_off_the_top(draw):
    curves = {"sure": Curve([0.5], [3], [2], [9]), "unsure": Curve([0.5], [5], [4], [np.inf])}
    (axes,) = draw(Legend(list(curves)), curves).axes
    bottom, top = axes.get_ylim()
    bars = [each.get_segments()[0][:, 1].tolist() for each in axes.collections]
    assert bars == [[2, 9], [4, top]]
    assert bottom <= 2 and top > 9


def test_every_row_has_its_own_colour_and_marker():
    names = [*SUITES["ladder"].controllers, *(f"agent {k}" for k in range(5))]
    lines = time_against_limit(
        Legend(names), dict.fromkeys(names, Curve([1, 2], [2, 1], [1, 1], [3, 3]))
    )
    lines = lines.axes[0].lines
    assert len({to_hex(line.get_color()) for line in lines}) == len(names)
    assert len({line.get_marker() for line in lines}) == len(names)
