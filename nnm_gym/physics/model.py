"""MuJoCo models of a `Pendulum`: one without visuals to simulate, and one with them to render."""

import copy
import ctypes
import functools
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from xml.etree import ElementTree

import mujoco
import numpy as np

from nnm_gym import assets
from nnm_gym.physics.pendulum import Pendulum
from nnm_gym.support.checks import InputError, positive
from nnm_gym.support.compat import mujoco_damping_flag, unknown_mujoco_flags

LINKS = ("link1", "link2")
JOINTS = ("shoulder", "elbow")

# MuJoCo writes MUJOCO_LOG.TXT when a warning's count first rises from zero. The envs raise their
# own error on a blow-up, so they start the counts at this value and no file appears.
INITIAL_WARNING_COUNT = 1

_BITS = mujoco.mjtDisableBit
# Fields that `read_model` does not compare with an unedited model: MuJoCo derives them, the planar
# motion does not depend on them, or they only tune the solver.
_UNCHECKED_FIELDS = (
    *("body_subtreemass", "body_invweight0", "dof_invweight0", "dof_M0", "dof_length"),
    *("actuator_acc0", "actuator_length0", "body_inertia", "dof_solref", "dof_solimp"),
)


def physics_model(pendulum: Pendulum) -> mujoco.MjModel:
    """Return the model to simulate. It has no visual elements, since they would slow every step."""
    model = copy.copy(_bare_model())
    write_pendulum(model, pendulum)
    return model


def write_pendulum(model: mujoco.MjModel, pendulum: Pendulum) -> None:
    """Write the parameters of `pendulum` into a physics model."""
    model.opt.gravity = [0, 0, -pendulum.gravity]
    model.body_pos[2, 2] = -pendulum.length[0]
    model.body_mass[1:] = pendulum.mass
    model.body_ipos[1:, 2] = np.negative(pendulum.com)
    model.body_inertia[1:] = np.array(pendulum.inertia)[:, None]
    model.dof_damping, model.dof_armature = pendulum.damping, pendulum.armature
    model.dof_frictionloss = pendulum.friction
    refresh(model)


def refresh(model: mujoco.MjModel) -> None:
    """Recompute the derived constants, and enable the constraint solver only for dry friction."""
    model.opt.disableflags |= _BITS.mjDSBL_CONSTRAINT.value
    if model.dof_frictionloss.any():
        model.opt.disableflags &= ~_BITS.mjDSBL_CONSTRAINT.value
    mujoco.mj_setConst(model, mujoco.MjData(model))


def read_model(model: mujoco.MjModel, before: Pendulum) -> tuple[Pendulum, list[float]]:
    """Return the pendulum and the motor gears that an edited physics model now describes.

    `before` is the pendulum before the edit. An edit that a pendulum and gears cannot represent,
    such as a joint spring, raises `InputError`.
    """
    if (model.nbody, model.nv, model.nu) != (3, 2, 2):
        raise InputError("the env's model must keep its two links, joints and motors")
    positive("model.opt.timestep", model.opt.timestep)
    try:
        pendulum = replace(
            before,
            mass=model.body_mass[1:],
            length=(-model.body_pos[2, 2], before.length[1]),
            com=-model.body_ipos[1:, 2],
            inertia=model.body_inertia[1:, 1],
            damping=model.dof_damping,
            friction=model.dof_frictionloss,
            gravity=-model.opt.gravity[2],
            armature=model.dof_armature,
        )
    except InputError as error:
        raise InputError(f"the edited model is not a valid pendulum: {error}") from None
    unedited, gears = physics_model(pendulum), model.actuator_gear[:, 0]
    unedited.actuator_gear[:, 0] = np.abs(gears)
    unedited.body_mass[0] = model.body_mass[0]  # the world body, which never moves
    edits = [
        name
        for name in _checked_fields()
        if (getattr(model, name) != getattr(unedited, name)).any()
    ]
    for name in ("gravity", "disableactuator"):
        edits += [f"opt.{name}"] * bool(
            np.any(getattr(model.opt, name) != getattr(unedited.opt, name))
        )
    for bit in (
        _BITS.mjDSBL_GRAVITY,
        _BITS.mjDSBL_ACTUATION,
        mujoco_damping_flag(),
        _BITS.mjDSBL_FRICTIONLOSS,
    ):
        edits += [f"opt.disableflags ({bit.name})"] * bool(model.opt.disableflags & bit.value)
    if any(before.friction) and model.opt.disableflags & _BITS.mjDSBL_CONSTRAINT.value:
        edits.append("opt.disableflags (mjDSBL_CONSTRAINT)")
    if edits:
        raise InputError(
            f"the env does not support the edit of model.{', model.'.join(edits)}; undo it. You "
            "can edit masses, inertias, lengths along the links, vertical gravity, armature, "
            "damping, frictionloss, gears and the time step"
        )
    return pendulum, gears.tolist()


@contextmanager
def without_profiler() -> Iterator[None]:
    """Disable MuJoCo's profiler inside the `with` block.

    For a model this small, reading the clock takes half of each step. The profiler is shared by the
    whole process, so the envs do not disable it themselves.
    """
    clock = _profilers_clock()
    before, clock.value = clock.value, None
    try:
        yield
    finally:
        clock.value = before


@functools.cache
def _profilers_clock() -> ctypes.c_void_p:
    """Return the timer `mjcb_time` of MuJoCo's C API. Its Python setter cannot clear it."""
    for library in Path(mujoco.__file__).parent.glob("*mujoco.*"):
        with suppress(OSError, ValueError):
            return ctypes.c_void_p.in_dll(ctypes.CDLL(str(library)), "mjcb_time")
    return ctypes.c_void_p()


def scene_model() -> mujoco.MjModel:
    """Return the model to render. `fit_scene` gives it a pendulum's proportions."""
    return _compile(_mjcf())


def fit_scene(model: mujoco.MjModel, pendulum: Pendulum) -> None:
    """Give a scene model the pendulum's link lengths, scaled so that they add up to 1 m."""
    lengths = [length / sum(pendulum.length) for length in pendulum.length]
    model.body("link2").pos[2] = -lengths[0]
    for link, length in zip(LINKS, lengths, strict=True):
        model.geom(link).size[1], model.geom(link).pos[2] = length / 2, -length / 2


@functools.cache
def _bare_model() -> mujoco.MjModel:
    mjcf = _mjcf()
    ElementTree.SubElement(mjcf, "compiler", discardvisual="true")
    for parent in list(mjcf.iter()):
        parent[:] = [each for each in parent if each.tag not in ("light", "camera", "texture")]
    return _compile(mjcf)


@functools.cache
def _checked_fields() -> list[str]:
    model, parts = _bare_model(), ("body_", "jnt_", "dof_", "actuator_", "qpos")
    names = [
        name for name in dir(model) if name.startswith(parts) and name not in _UNCHECKED_FIELDS
    ]
    return [name for name in names if isinstance(getattr(model, name), np.ndarray)]


def _mjcf() -> ElementTree.Element:
    mjcf = ElementTree.parse(assets.FOLDER / "pendulum.xml").getroot()
    (flags,) = mjcf.iter("flag")
    for name in unknown_mujoco_flags():
        del flags.attrib[name]
    return mjcf


def _compile(mjcf: ElementTree.Element) -> mujoco.MjModel:
    return mujoco.MjModel.from_xml_string(ElementTree.tostring(mjcf, "unicode"))
