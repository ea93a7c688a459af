"""What an identification gives back."""

import textwrap
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from nnm_gym.identification.terms import LINK_TERMS
from nnm_gym.identification.windows import Windows
from nnm_gym.physics.pendulum import Pendulum
from nnm_gym.physics.rig import Rig
from nnm_gym.support.checks import Array, InputError
from nnm_gym.support.files import PathLike, atomic, require_writable

HORIZON = 0.25  # s of open-loop prediction by which a model is judged

_GOOD, _POOR = 0.03, 0.2  # the prediction's error, over how far the joints turn in that time
_SHARP, _UNDETERMINED = 0.01, 0.25  # a term's standard error, over its scale


class Term(NamedTuple):
    """One of the ten terms of the motion. `error` is its standard error."""

    value: float
    error: float
    unit: str
    meaning: str


class Prediction(NamedTuple):
    """The open-loop predictions along one recording. `misses` is (windows, samples, 2), in rad."""

    name: str
    windows: Windows
    misses: Array

    @staticmethod
    def pooled_error(predictions: Sequence["Prediction"]) -> float:
        """The RMS miss at the windows' ends, in rad."""
        return _rms([each.misses[:, -1] for each in predictions])


@dataclass(frozen=True)
class Fit:
    """A pendulum and its rig, as `fit` has identified them.

    Attributes:
        pendulum: one of the many that have the fitted terms, and so the same motion.
        rig: its torque noise is as large as it must be to explain all that the model misses.
        terms: the ten that the motion depends on, by name, each with its standard error.
        method: the one that was chosen.
        errors: for each method, the RMS angle error in rad after 0.25 s, on held-out data.
        predictions: those of the chosen method on held-out data, for each recording.
        knows_lengths: whether the lengths were given.
    """

    pendulum: Pendulum
    rig: Rig
    terms: dict[str, Term]
    method: str
    errors: dict[str, float]
    predictions: list[Prediction]
    knows_lengths: bool

    @property
    def error(self) -> float:
        """That of the chosen method, in rad."""
        return self.errors[self.method]

    @property
    def relative_error(self) -> float:
        """`error`, over the RMS angle by which the joints turn in that time."""
        measured = (each.windows.measured for each in self.predictions)
        return self.error / _rms([each[:, -1] - each[:, 0] for each in measured])

    @property
    def undetermined(self) -> list[str]:
        """The terms that the recordings leave open. A rotor or a friction may well be zero, so its
        error is held against the inertia or the gravity torque of its joint."""
        c = self.pendulum.coefficients
        weights = np.array([c.weight1 + c.weight2, c.weight2]) / 5
        damping = np.sqrt(weights * [c.inertia1 + c.inertia2, c.inertia2] / 5)
        scales = [*c[:LINK_TERMS], *damping, c.inertia2, *weights]
        pairs = zip(self.terms.items(), scales, strict=True)
        return [
            name for (name, x), scale in pairs if not x.error < _UNDETERMINED * max(scale, x.value)
        ]

    @property
    def quality(self) -> str:
        """One of good, fair and poor."""
        if self.undetermined or not self.relative_error < _POOR:
            return "poor"
        links = list(self.terms.values())[:LINK_TERMS]
        is_sharp = all(term.error < _SHARP * term.value for term in links)
        return "good" if is_sharp and self.relative_error < _GOOD else "fair"

    def remarks(self) -> list[str]:
        """The verdict, and what a user of the files should know, a line each."""
        lines = [
            f"The fit is {self.quality}: on held-out data, it misses the angles by "
            f"{1000 * self.error:.3g} mrad after {HORIZON} s, "
            f"{self.relative_error:.1%} of their motion."
        ]
        if self.undetermined:
            lines.append(
                f"The recordings do not determine {', '.join(self.undetermined)}. Add some in "
                "which both joints are driven, and swing widely."
            )
        if not self.relative_error < _POOR:
            lines.append(
                "Check that zero hangs, that the elbow's angle is relative to the first link, and "
                "that each torque is at the joint, in N·m, and has the sign of its angle."
            )
        known = "" if self.knows_lengths else ", lengths"
        lines.append(
            f"The motion fixes only the ten terms. The masses{known} and centres of mass in the "
            "pendulum's file are one choice that has those terms, and no measurements."
        )
        return lines

    def save(self, path: PathLike, rig_path: PathLike | None = None) -> None:
        """Write the files that `pendulum=` and `rig=` take. Without `rig_path`, the rig goes
        beside the pendulum, as NAME-rig.yml."""
        pendulum_file, rig_file = files_for(path, rig_path)
        terms = [f"{k} = {x.value:.6g} +- {x.error:.2g}" for k, x in self.terms.items()]
        _write(pendulum_file, [*self.remarks(), *terms], asdict(self.pendulum))
        _write(
            rig_file, [f"The sensors and drives that go with {pendulum_file.name}."], vars(self.rig)
        )


def files_for(path: PathLike, rig_path: PathLike | None) -> tuple[Path, Path]:
    """The two files of a fit, both checked."""
    require_writable(path := Path(path))
    rig_file = Path(rig_path or path.with_name(f"{path.stem}-rig{path.suffix}"))
    require_writable(rig_file)
    if rig_file.resolve() == path.resolve():
        raise InputError(f"the pendulum and the rig need two files, and both are {path}")
    return path, rig_file


def _write(path: Path, comments: Sequence[str], fields: dict[str, Any]) -> None:
    def text(value: Any) -> str:
        if isinstance(value, tuple):
            return f"[{', '.join(map(text, value))}]"
        return (
            value
            if isinstance(value, str)
            else np.format_float_positional(value, 9, True, False, "0")
        )

    lines = [f"# {line}" for each in comments for line in textwrap.wrap(each, 98)]
    lines += [f"{key}: {text(value)}" for key, value in fields.items()]
    with atomic(path) as scratch:
        scratch.write_text("\n".join([*lines, ""]), "utf-8")


def _rms(parts: Sequence[Array]) -> float:
    return float(np.sqrt(np.mean(np.concatenate(parts) ** 2))) + 1e-300
