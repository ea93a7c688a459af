"""Which rows a figure shows, and how. A row has the same colour and marker in every figure."""

import zlib
from collections.abc import Iterable
from typing import Any

from nnm_gym.agents.rows import is_baseline
from nnm_gym.plots.style import MODE_COLOURS

MOST_ROWS = 8  # unless more are asked for
# In the order in which the baselines are chosen for a figure.
_BASELINES = {
    "min-time": ("tab:purple", "v"),
    "mpc": ("tab:brown", "P"),
    "nnm-mode2": (MODE_COLOURS[2], "s"),
    "world-model": ("tab:green", "o"),
    "ppo-curriculum": ("navy", "^"),
    "ppo-sparse": ("tab:orange", "D"),
    "ppo-stock": ("tab:cyan", "X"),
    "energy": ("tab:gray", "d"),
    "fvi": ("tab:pink", "<"),
    "ppo": ("tab:olive", ">"),
    "ppo-no-aids": ("teal", "p"),
    "nnm-mode1": (MODE_COLOURS[1], "h"),
    "adaptive": ("gold", "*"),
    "sac-no-aids": ("mediumorchid", "H"),
    "sac-stock": ("tan", "8"),
    "nnm-lp": ("salmon", "x"),
    "sac": ("yellowgreen", "+"),
}
_OTHER_COLOURS = "black magenta darkred darkgreen dodgerblue indigo darkgoldenrod deeppink"
_OTHERS = list(zip(_OTHER_COLOURS.split(), "osD^v<>p", strict=True))


def chosen_rows(names: Iterable[str]) -> list[str]:
    """The user's rows, and then as many of the most telling baselines as a figure has room for."""
    ranks = {name: rank for rank, name in enumerate(_BASELINES)}
    return sorted(names, key=lambda x: (is_baseline(x), ranks.get(x, len(ranks))))[:MOST_ROWS]


def row_styles(names: Iterable[str]) -> dict[str, dict[str, Any]]:
    """The colour and marker of each row. Its name decides, unless another row has taken them."""
    names = sorted(set(names), key=lambda name: (is_baseline(name), name))
    looks = {name: _BASELINES[name] for name in names if name in _BASELINES}
    for name in (name for name in names if name not in _BASELINES):
        first = zlib.crc32(name.encode()) % len(_OTHERS)
        choices = [*_OTHERS[first:], *_OTHERS[:first], *reversed(_BASELINES.values())]
        looks[name] = min(choices, key=list(looks.values()).count)
    return {name: {"color": colour, "marker": marker} for name, (colour, marker) in looks.items()}
