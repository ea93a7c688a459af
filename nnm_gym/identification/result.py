"""The result of an identification."""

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

_GOOD, _POOR = 0.03, 0.2  # thresholds on `Fit.relative_error`
_PRECISE, _UNDETERMINED = 0.01, 0.25  # thresholds on a term's standard error, relative to its scale


class Term(NamedTuple):
    """One of the ten parameters that determine the motion.

    Attributes:
        value: The fitted value.
        error: The standard error. It is infinite if a joint that the term needs never moved.
        unit: The unit of the value and the error.
        meaning: A short description of the term.
    """

    value: float
    error: float
    unit: str
    meaning: str


class Prediction(NamedTuple):
    """The open-loop predictions along one recording.

    Attributes:
        name: The name of the recording.
        windows: The short segments of the recording that were predicted.
        misses: The predicted minus the measured angles in rad, with shape `(windows, samples, 2)`.
    """

    name: str
    windows: Windows
    misses: Array

    @staticmethod
    def pooled_error(predictions: Sequence["Prediction"]) -> float:
        """Return the RMS angle error at the ends of all windows, in rad."""
        return _rms([each.misses[:, -1] for each in predictions])


@dataclass(frozen=True)
class Fit:
    """A pendulum and its rig, as identified by `fit`.

    The motion depends on the pendulum's parameters only through ten combinations of them, which are
    called the terms.

    Attributes:
        pendulum: A pendulum that has the fitted terms. Many others have the same terms, and
            therefore the same motion.
        rig: The estimated sensors and drives. The torque noise is set large enough to explain all
            of the model's remaining error.
        terms: The ten terms by name, each with its `value`, standard `error`, `unit` and `meaning`.
        method: The name of the fitting method that was chosen.
        errors: For each method, the RMS angle error in rad after 0.25 s, on held-out data.
        predictions: For each recording, the chosen method's predictions on held-out data.
        knows_lengths: Whether the lengths of the links were given to `fit`.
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
        """The chosen method's RMS angle error after 0.25 s on held-out data, in rad."""
        return self.errors[self.method]

    @property
    def relative_error(self) -> float:
        """The ratio of `error` to the RMS angle through which the joints turn in 0.25 s."""
        measured = (each.windows.measured for each in self.predictions)
        return self.error / _rms([each[:, -1] - each[:, 0] for each in measured])

    @property
    def undetermined(self) -> list[str]:
        """The names of the terms that the recordings do not determine.

        The standard error of such a term is at least a quarter of its value. A rotor inertia or a
        friction may well be zero, so its error must also be large compared with the inertia or the
        gravity torque of its joint.
        """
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
        """The verdict on the fit: "good", "fair" or "poor".

        A fit is poor if a term is undetermined, or if `relative_error` is 20% or more. Otherwise it
        is good if `relative_error` is under 3% and the links' five terms are known to 1%.
        """
        if self.undetermined or not self.relative_error < _POOR:
            return "poor"
        links = list(self.terms.values())[:LINK_TERMS]
        is_precise = all(term.error < _PRECISE * term.value for term in links)
        return "good" if is_precise and self.relative_error < _GOOD else "fair"

    def remarks(self) -> list[str]:
        """Describe the quality of the fit, and what a user of its files should know.

        Returns:
            One line of text for each remark. The first states the verdict.
        """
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
                "Check that zero is hanging down, that the elbow's angle is relative to the first "
                "link, and that each torque is at the joint, in N·m, and positive in the same "
                "direction as its angle."
            )
        known = "" if self.knows_lengths else ", lengths"
        lines.append(
            f"The motion fixes only the ten terms. The masses{known} and centres of mass in the "
            "pendulum's file are one choice that has those terms, not measurements."
        )
        return lines

    def save(self, path: PathLike, rig_path: PathLike | None = None) -> None:
        """Write the pendulum and the rig as files that the env's `pendulum` and `rig` accept.

        Args:
            path: The YAML file for the pendulum.
            rig_path: The YAML file for the rig. By default, `NAME.yml` gets `NAME-rig.yml` beside
                it.
        """
        pendulum_file, rig_file = files_for(path, rig_path)
        terms = [f"{k} = {x.value:.6g} +- {x.error:.2g}" for k, x in self.terms.items()]
        _write(pendulum_file, [*self.remarks(), *terms], asdict(self.pendulum))
        _write(
            rig_file, [f"The sensors and drives that go with {pendulum_file.name}."], vars(self.rig)
        )


def files_for(path: PathLike, rig_path: PathLike | None) -> tuple[Path, Path]:
    """Return the paths of a fit's two files, after checking that both can be written."""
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
