"""Plot the mass and length ratios of two thin rods for which each mode reaches upright.

python examples/mode_map.py map.png [POINTS]
"""

import sys
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from itertools import product

import numpy as np
from matplotlib.figure import Figure

from nnm_gym import Pendulum, modes

STYLES = {
    "reaches upright": ("o", "#2a9d55"),
    "reaches upright, but its phase turns back": ("s", "#e9b420"),
    "folds back in energy": ("X", "#d62728"),
    "cannot be followed": ("P", "#555555"),
}


def verdict(case: tuple[int, float, float]) -> str:
    mode, mass, length = case
    rods = Pendulum((1, mass), (1, length), (0.5, length / 2), (1 / 12, mass * length**2 / 12))
    result = modes.survey(mode, rods)
    reaches, phase, folds, lost = STYLES
    if result.fold_energy is not None:
        return folds
    return lost if not result.reaches_top else reaches if result.monotonic_phase else phase


if __name__ == "__main__":
    ratios = np.geomspace(0.25, 4, int(sys.argv[2]) if len(sys.argv) > 2 else 7)
    cases = list(product((1, 2), ratios, ratios))
    with ProcessPoolExecutor() as pool:
        verdicts = dict(zip(cases, pool.map(verdict, cases), strict=True))

    figure = Figure((8, 4.4), layout="constrained")
    for mode, axes in enumerate(figure.subplots(1, 2, sharey=True), 1):
        for label, (marker, colour) in STYLES.items():
            points = [case[1:] for case in cases if case[0] == mode and verdicts[case] == label]
            axes.scatter(*np.reshape(points, (-1, 2)).T, 110, colour, marker=marker, label=label)
        print(f"mode {mode}:", dict(Counter(verdicts[case] for case in cases if case[0] == mode)))
        axes.set(title=f"mode {mode}", xlabel="m2 / m1", xscale="log", yscale="log")
        for axis in (axes.xaxis, axes.yaxis):
            axis.set_ticks([0.25, 0.5, 1, 2, 4], ["1/4", "1/2", "1", "2", "4"])
            axis.set_ticks([], minor=True)
    figure.axes[0].set_ylabel("l2 / l1")
    figure.legend(
        *axes.get_legend_handles_labels(), loc="outside lower center", ncols=2, frameon=False
    )
    figure.savefig(sys.argv[1], dpi=130)
