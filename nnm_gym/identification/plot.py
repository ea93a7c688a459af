"""Plot a recording's measured motion together with a model's predictions."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from nnm_gym.identification.result import Prediction
from nnm_gym.plots.style import styled

_MOST_RECORDINGS = 8
_SHOWN = 24  # windows that are shown of each recording, from the part with the most motion
_COLOURS = "#0072B2", "#D55E00"


def plot_predictions(models: Mapping[str, Sequence[Prediction]]) -> Figure:
    """Plot a row for each recording and a column for each joint. All models share their windows."""
    first = next(iter(models.values()))[:_MOST_RECORDINGS]
    with styled(10, 0.8 + 1.9 * len(first)) as figure:
        for k, panes in enumerate(figure.subplots(len(first), 2, squeeze=False)):
            windows = first[k].windows
            track, chosen = windows.track, _shown_windows(first[k])
            times = (windows.firsts[chosen, None] + windows.offsets) * track.step
            start, last = windows.firsts[[chosen[0], chosen[-1]]]
            rows = np.arange(start, last + windows.offsets[-1])
            for joint, pane in enumerate(panes):
                measured = rows * track.step, track.angles[rows, joint]
                pane.plot(*measured, c="0.7", lw=3, label="measured")
                for (name, predictions), colour in zip(models.items(), _COLOURS, strict=False):
                    angles = (windows.measured + predictions[k].misses)[chosen, :, joint]
                    pane.plot(times.T, angles.T, c=colour, lw=1)[0].set_label(Path(name).name)
                pane.set_title(Path(first[k].name).name, loc="left", fontsize="medium")
                pane.set_ylabel(f"{('shoulder', 'elbow')[joint]}, rad")
                pane.set_xlabel("time, s" * (k == len(first) - 1))
        title = "Each line is a prediction from the measured state"
        entries = figure.axes[0].get_legend_handles_labels()
        figure.legend(*entries, loc="outside upper center", ncols=3, title=title)
    return figure


def _shown_windows(prediction: Prediction) -> list[int]:
    """Return the indices of consecutive, non-overlapping windows with the most motion."""
    windows = prediction.windows
    stride = round(windows.offsets[-1] / (windows.firsts[1] - windows.firsts[0]))
    motion = np.ptp(windows.measured[::stride], axis=1).sum(axis=1)
    count = min(_SHOWN, len(motion))
    start = int(np.argmax(np.convolve(motion, np.ones(count), "valid")))
    return [stride * k for k in range(start, start + count)]
