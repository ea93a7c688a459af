"""The result of an identification."""

import textwrap
from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from nnm_gym.estimation.terms import LINK_TERMS
from nnm_gym.identification.conventions import in_words
from nnm_gym.identification.preparation import CHECK_TIME_AND_UNITS
from nnm_gym.identification.shooting import Windows
from nnm_gym.physics.pendulum import Pendulum
from nnm_gym.physics.rig import Convention, Rig, as_real_rig
from nnm_gym.support.checks import Array, InputError
from nnm_gym.support.files import PathLike, begins_with, replacing, require_own

HORIZON = 0.25  # s of open-loop prediction by which a model is judged, at a scale of 1

MEASURE = (
    "A free swing cannot show how heavy the pendulum is. Hold it straight and level with its tip "
    "on a scale, and give the weight in N times the distance from the shoulder as --gravity-torque."
)

# The first words of the two files, by which we know them for ours.
_VERDICT, _ABOUT_RIG = "The fit is", "The sensors and drives that go with"
_SMALL_SWING = 1.0  # rad; readings that span less may as well be a wide swing in turns
_GOOD, POOR = 0.03, 0.2  # thresholds on `Fit.relative_error`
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
    """The open-loop predictions along one recording."""

    name: str  # of the recording
    windows: Windows
    misses: Array  # (windows, samples, 2), the predicted minus the measured angles in rad

    @staticmethod
    def pooled_error(predictions: Sequence["Prediction"]) -> float:
        """Return the RMS angle error at the ends of all windows, in rad."""
        return rms([each.misses[:, -1] for each in predictions])


@dataclass(frozen=True)
class Fit:
    """A pendulum and its rig, as identified by `fit`.

    The motion depends on the pendulum's parameters only through ten combinations of them, which are
    called the terms.

    Attributes:
        pendulum: A pendulum that has the fitted terms. Many others have the same terms, and
            therefore the same motion.
        rig: The estimated sensors and drives. The torque noise is set large enough to explain all
            of the model's remaining error. `rig.convention` is how the recordings count their
            angles and torques, which a control loop with this rig follows.
        terms: The ten terms by name, each with its `value`, standard `error`, `unit` and `meaning`.
        method: The name of the fitting method that was chosen.
        errors: For each method, the RMS angle error in rad after `horizon`, on held-out data.
        predictions: For each recording, the chosen method's predictions on held-out data.
        knows_lengths: Whether the lengths of the links were given to `fit`.
        horizon: The time in s over which predictions are judged, about a fifth of the slow period.
        is_driven: Whether any recording had torques.
        gravity_torque: The one that was given to `fit`, or None. Without it and without torques,
            only the ratios of the terms are known, and they are scaled to a gravity torque of 1
            N·m.
        findings: What was found out about the recordings, as sentences.
        torque_effect: The RMS angle in rad by which the torques change the motion in `horizon`.
        disagreeing: The names of the recordings that contradict the fit to all of them.
        other_length: The first link's length in m, if the motion contradicts the given one.
    """

    pendulum: Pendulum
    rig: Rig
    terms: dict[str, Term]
    method: str
    errors: dict[str, float]
    predictions: list[Prediction]
    knows_lengths: bool
    horizon: float
    is_driven: bool
    gravity_torque: float | None
    findings: tuple[str, ...]
    torque_effect: float
    disagreeing: tuple[str, ...]
    other_length: float | None

    @property
    def knows_size(self) -> bool:
        """Whether the size of the terms is known, and not only their ratios."""
        return self.is_driven or self.gravity_torque is not None

    @property
    def error(self) -> float:
        """The chosen method's RMS angle error after `horizon` on held-out data, in rad."""
        return self.errors[self.method]

    @property
    def relative_error(self) -> float:
        """The ratio of `error` to the RMS angle through which the joints turn in `horizon`.

        If motors hold the pendulum against gravity, it turns little, and as the difference of two
        large effects. So `torque_effect` takes that angle's place where it is the larger.
        """
        measured = (each.windows.measured for each in self.predictions)
        return self.error / max(rms([x[:, -1] - x[:, 0] for x in measured]), self.torque_effect)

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

        A fit is poor if a term of the links is undetermined, if a recording disagrees with it or
        with the given length, or if `relative_error` is 20% or more. Otherwise it is good if
        `relative_error` is under 3% and the links' five terms are known to 1%.
        """
        lacks_a_link = set(self.undetermined) & set(list(self.terms)[:LINK_TERMS])
        if lacks_a_link or self.disagreeing or self.other_length or not self.relative_error < POOR:
            return "poor"
        links = list(self.terms.values())[:LINK_TERMS]
        is_precise = not self.undetermined and all(x.error < _PRECISE * x.value for x in links)
        return "good" if is_precise and self.relative_error < _GOOD else "fair"

    def remarks(self) -> list[str]:
        """Describe the quality of the fit, and what a user of its files should know.

        Returns:
            One line of text for each remark. The first states the verdict.
        """
        lines = [
            f"{_VERDICT} {self.quality}: on held-out data, it misses the angles by "
            f"{1000 * self.error:.3g} mrad after {self.horizon:g} s, "
            f"{self.relative_error:.1%} of their motion."
        ]
        lines += self._advice()
        lines += self.findings
        known = "" if self.knows_lengths else ", lengths"
        lines.append(
            f"The motion fixes only the ten terms. The masses{known} and centres of mass in the "
            "pendulum's file are one choice that has those terms, not measurements."
        )
        return lines

    def _advice(self) -> Iterator[str]:
        if names := ", ".join(self.disagreeing):
            yield (
                f"The recordings disagree: the fit to all of them does not hold for {names}. Fit "
                "each alone, and compare the terms and how the angles are counted."
            )
        if self.other_length:
            yield f"The motion has a first link of {self.other_length:.2g} m, not the given length."
        if names := ", ".join(self.undetermined):
            yield (
                f"The recordings do not determine {names}. Add some in which both joints swing "
                "widely and fast: a free swing from high up will do."
            )
        if not self.relative_error < POOR:
            yield (
                "The motion holds more than the model has. Likely causes are too few rows a "
                "second, friction that varies, cables, backlash, a shaky stand, or logged torques "
                "that are not those at the joints."
            )
        span = max(np.ptp(x.windows.track.angles, axis=0).max() for x in self.predictions)
        if self.quality == "poor" or span < _SMALL_SWING:
            yield CHECK_TIME_AND_UNITS
        measured = self.pendulum.peak_gravity_torque
        if not self.knows_size:
            yield f"These are ratios, to a gravity torque of 1 N·m. {MEASURE}"
        elif self.is_driven and self.gravity_torque is not None:
            yield (
                f"The torques fix the terms' size. They give a gravity torque of {measured:.4g} "
                f"N·m, where you stated {self.gravity_torque:.4g}."
            )
        if not self.is_driven:
            yield "A free swing does not show the motors' delay or directions, so check those."

    def save(self, path: PathLike, rig_path: PathLike | None = None) -> None:
        """Write the pendulum and the rig as files that the env's `pendulum` and `rig` accept.

        Files of an earlier fit are replaced. Any other file at either path is refused.

        Args:
            path: The YAML file for the pendulum.
            rig_path: The YAML file for the rig. By default, `NAME.yml` gets `NAME-rig.yml` beside
                it.
        """
        if not self.knows_size:
            raise InputError(f"no file is written without the terms' size. {MEASURE}")
        pendulum_file, rig_file = files_for(path, rig_path)
        terms = [f"{k} = {x.value:.6g} +- {x.error:.2g}" for k, x in self.terms.items()]
        rig, about_rig = as_real_rig(self.rig), [f"{_ABOUT_RIG} {pendulum_file.name}."]
        fields = vars(rig.simulated())
        if rig.convention != Convention():
            fields |= vars(rig.convention)
            about_rig.append(f"The last four keys are for a loop. {in_words(rig.convention)}")
        # Both files are complete before either replaces an earlier one.
        with replacing(pendulum_file) as first, replacing(rig_file) as second:
            first.write(_commented([*self.remarks(), *terms], asdict(self.pendulum)))
            second.write(_commented(about_rig, fields))


def files_for(path: PathLike, rig_path: PathLike | None) -> tuple[Path, Path]:
    """Return the paths of a fit's two files, after checking that both may be written."""
    require_own(path := Path(path), begins_with(f"# {_VERDICT} "))
    rig_file = Path(rig_path or path.with_name(f"{path.stem}-rig{path.suffix}"))
    require_own(rig_file, begins_with(f"# {_ABOUT_RIG}"))
    if rig_file.resolve() == path.resolve():
        raise InputError(f"the pendulum and the rig need two files, and both are {path}")
    return path, rig_file


def _commented(comments: Sequence[str], fields: dict[str, Any]) -> bytes:
    lines = [f"# {line}" for each in comments for line in textwrap.wrap(each, 98)]
    lines += [f"{key}: {_yaml_value(value)}" for key, value in fields.items()]
    return "\n".join([*lines, ""]).encode(errors="replace")


def _yaml_value(value: Any) -> str:
    if isinstance(value, tuple):
        return f"[{', '.join(map(_yaml_value, value))}]"
    if isinstance(value, str):
        return value
    return np.format_float_positional(value, 9, True, False, "0")


def rms(parts: Sequence[Array]) -> float:
    return float(np.sqrt(np.mean(np.concatenate(parts) ** 2))) + 1e-300
