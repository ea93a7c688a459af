"""MuJoCo models of a `Pendulum`: one without visuals to simulate, and one with them to render."""

import copy
import functools
from dataclasses import replace
from operator import attrgetter
from typing import Any
from xml.etree import ElementTree

import mujoco
import numpy as np

from nnm_gym import assets
from nnm_gym.physics.pendulum import Pendulum
from nnm_gym.support.checks import Array, InputError

JOINTS = ("shoulder", "elbow")
_MJCF = assets.FOLDER / "pendulum.xml"

# MuJoCo writes MUJOCO_LOG.TXT when a warning's count first rises from zero. The envs raise their
# own error on a blow-up, so they start the counts at this value and no file appears.
QUIET = 1

# The fields that an env reads again when a user edits them. Those from "jnt_stiffness" on must keep
# their values, because this model has them switched off, or the energy and the reward assume them.
_WATCHED = (
    *("body_mass", "body_inertia", "body_ipos", "body_pos", "opt.gravity", "opt.timestep"),
    *("dof_armature", "dof_damping", "dof_frictionloss", "actuator_gear"),
    *("jnt_stiffness", "jnt_limited", "actuator_gainprm", "opt.disableactuator"),
    *("jnt_axis", "jnt_pos", "qpos0", "body_quat", "body_iquat", "body_gravcomp"),
)
_get_watched = attrgetter(*_WATCHED)
_NO_CONSTRAINTS = mujoco.mjtDisableBit.mjDSBL_CONSTRAINT.value


def physics_model(pendulum: Pendulum) -> mujoco.MjModel:
    """Return the model to simulate. It has no visual elements, since they would slow every step."""
    return copy.copy(_model_of(pendulum))


@functools.lru_cache(maxsize=8)  # a benchmark makes many envs of one pendulum
def _model_of(pendulum: Pendulum) -> mujoco.MjModel:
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
    _refresh(model)


def _refresh(model: mujoco.MjModel) -> None:
    """Recompute the derived constants, and enable the constraint solver only for dry friction."""
    model.opt.disableflags |= _NO_CONSTRAINTS
    if model.dof_frictionloss.any():
        model.opt.disableflags &= ~_NO_CONSTRAINTS
    mujoco.mj_setConst(model, mujoco.MjData(model))


def watched_fields(model: mujoco.MjModel) -> list[bytes]:
    return [np.asarray(value).tobytes() for value in _get_watched(model)]


def read_model(model: mujoco.MjModel, before: Pendulum) -> tuple[Pendulum, Array]:
    """Return the pendulum and the gears of an edited model, or raise if they cannot describe it."""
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
    plain, gears = physics_model(pendulum), np.abs(model.actuator_gear[:, 0])
    plain.actuator_gear[:, 0], plain.opt.timestep = gears, model.opt.timestep
    plain.body_mass, plain.body_inertia = model.body_mass, model.body_inertia
    for name, edited, ours in zip(_WATCHED, _get_watched(model), _get_watched(plain), strict=True):
        if np.any(edited != ours):
            raise InputError(f"the env cannot follow this edit of model.{name}; undo it")
    _refresh(model)
    return pendulum, gears


def chain_model(links: int) -> mujoco.MjModel:
    """Return the model to simulate for a chain of the paper's links."""
    return copy.copy(_bare_model(links))


def scene_model(links: int = 2) -> mujoco.MjModel:
    """Return the model to render. `fit_scene` gives it a pendulum's proportions."""
    return mujoco.MjModel.from_xml_string(ElementTree.tostring(_mjcf(links), "unicode"))


def fit_scene(model: mujoco.MjModel, pendulum: Pendulum) -> None:
    """Give a scene model the pendulum's link lengths, scaled so that they add up to 1 m."""
    lengths = np.resize(pendulum.length, model.njnt)
    lengths /= lengths.sum()
    model.body_pos[2:, 2] = -lengths[:-1]
    for k, length in enumerate(lengths, 1):
        model.geom(f"link{k}").size[1], model.geom(f"link{k}").pos[2] = length / 2, -length / 2


def _mjcf(links: int) -> Any:
    """The paper's pendulum, with copies of its second link added to the end."""
    mjcf: Any = ElementTree.parse(_MJCF).getroot()
    last = mjcf.find(".//body[@name='link2']")
    text = ElementTree.tostring(last, "unicode")
    for k in range(3, links + 1):
        link = text.replace('name="link2"', f'name="link{k}"').replace("elbow", f"joint{k}")
        if k % 2:  # drawn in the first link's colour and plane
            link = link.replace('material="link2"', 'material="link1"').replace("-0.06", "0")
        last.append(ElementTree.fromstring(link))
        last = last[-1]
        ElementTree.SubElement(mjcf.find("actuator"), "motor", name=f"joint{k}", joint=f"joint{k}")
    return mjcf


@functools.cache
def _bare_model(links: int = 2) -> mujoco.MjModel:
    mjcf = _mjcf(links)
    ElementTree.SubElement(mjcf, "compiler", discardvisual="true")
    for parent in list(mjcf.iter()):
        parent[:] = [each for each in parent if each.tag not in ("light", "camera", "texture")]
    return mujoco.MjModel.from_xml_string(ElementTree.tostring(mjcf, "unicode"))
