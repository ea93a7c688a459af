"""Read a double pendulum from an MJCF or URDF file, and check that it moves as in MuJoCo."""

import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import mujoco
import numpy as np

from nnm_gym.physics.dynamics import (
    acceleration,
    acceleration_with_friction,
    dry_friction,
    mass_matrix,
    trig_of,
    wrap,
)
from nnm_gym.physics.pendulum import TIMESTEP, Pendulum, top_speed
from nnm_gym.support.checks import Array, InputError
from nnm_gym.support.text import read_text

_LARGEST, _MOST_TAGS = 1_000_000, 5000  # bytes, and tags of XML
_STATES = 300  # at which the two models are compared
_TOLERANCE = 1e-4  # of a joint's gravity torque; the weakest motors have 30 times as much
_ALIGNED = 0.01  # rad, within which two directions count as the same
_NOT_ONE = "it is no planar double pendulum"
_MODES = "; nnm-gym modes --model FILE computes the modes of such a model"
# What changes the motion in URDF's dialects. MuJoCo skips it, so no comparison shows it.
_SKIPPED = re.compile(
    r"<(mimic|force_element|loop_joint|\w+:(joint\b|\w+_constraint|linear_(spring|bushing)\w+))"
    r"|\b(rotor_inertia|motorInertia|armature|spring_?[sS]tiffness)"
    r"(?=(?:\s+value)?\s*[=>]['\"\s]*[0.]*[1-9])"  # unless it is zero
    r"|<(gravity(?=>\s*(?:false|0\s*<))|turnGravityOff(?=>\s*(?:true|1)))"
)
_XACRO = re.compile(r"<xacro:|\$\{|\$\(arg |<[\w:]*include\s+filename")


def read_robot(path: Path) -> Pendulum:
    """Return the pendulum in a file, with a note on the limits and contacts that it lacks."""
    with _reading():
        model = _compiled(_without_assets(_parsed(path)))
        pendulum, zero, signs = _pendulum_in(model)
        has_contacts = _compare(model, pendulum, zero, signs)
    has = {
        "joint limits": model.jnt_limited.any() or model.tendon_limited.any(),
        "contacts": has_contacts,
        "motors, whose limits you give as torque_limit": model.nu or model.jnt_actfrclimited.any(),
        "other zeros or directions of the angles": max(abs(wrap(zero))) > _ALIGNED or signs[1] < 0,
    }
    if lacking := "; ".join(name for name, is_there in has.items() if is_there):
        warnings.warn(f"{path} has what our model leaves out: {lacking}", stacklevel=3)
    return pendulum


def read_any_model(path: Path) -> Any:
    """Return the model in a file, with its shapes as far as their files can be read."""
    with _reading():
        spec = _parsed(path)
        spec.modelfiledir, spec.compiler.discardvisual = str(path.parent), False
        with suppress(ValueError):
            return _compiled(spec)
        model = _compiled(_without_assets(_parsed(path)))
    note = f"{path} has meshes or textures that cannot be read, so no mesh makes contact"
    warnings.warn(note, stacklevel=4)
    return model


@contextmanager
def _reading() -> Iterator[None]:
    handler = mujoco.get_mju_user_warning()
    mujoco.set_mju_user_warning(lambda text: None)  # or MuJoCo writes MUJOCO_LOG.TXT
    try:
        yield
    except (ValueError, mujoco.FatalError) as error:
        source = "" if isinstance(error, InputError) else "MuJoCo cannot read it as MJCF or URDF: "
        raise InputError(source + " ".join(str(error).split())) from None
    finally:
        mujoco.set_mju_user_warning(handler)


def _parsed(path: Path) -> Any:
    text = re.sub(
        r"(?s)<!--.*?(-->|$)", lambda x: "\n" * x[0].count("\n"), read_text(path, _LARGEST)
    )
    if _XACRO.search(text):
        raise InputError(f"it has xacro macros; expand them with: xacro {path} -o expanded.urdf")
    if text.count("<") > _MOST_TAGS:
        raise InputError(f"it has over {_MOST_TAGS} tags, the limit for such a file")
    if "<robot" not in text:  # only a file's name lets MuJoCo find those that it refers to
        refers = re.search(r"\bfile\s*=", text)
        return mujoco.MjSpec.from_file(str(path)) if refers else mujoco.MjSpec.from_string(text)
    if skipped := _SKIPPED.search(text):
        name = skipped[0].lstrip("<")
        raise InputError(f"MuJoCo would skip its {name}, and simulate another pendulum")
    if not re.search(r"<link\s+name\s*=\s*.world['\"]", text):  # Drake's files need not declare it
        text = text.replace("</robot", '<link name="world"/></robot')
    spec = mujoco.MjSpec.from_string(text)
    if spec.compiler.inertiafromgeom == mujoco.mjtInertiaFromGeom.mjINERTIAFROMGEOM_AUTO:
        spec.compiler.inertiafromgeom = 0  # a URDF link without <inertial> has no mass
    return spec


def _without_assets(spec: Any) -> Any:
    """Remove the textures, and the meshes that give no mass."""
    rule = int(spec.compiler.inertiafromgeom)
    for geom in spec.geoms:
        gives_mass = (False, True, not geom.parent.explicitinertial)[rule]  # never, always or auto
        if geom.meshname and not (gives_mass and geom.mass != 0 and geom.density != 0):
            spec.delete(geom)
    for mesh in spec.meshes:
        if (mesh.name or Path(mesh.file).stem) not in [geom.meshname for geom in spec.geoms]:
            spec.delete(mesh)
    for material in spec.materials:
        material.textures = [""] * len(material.textures)
    for texture in spec.textures:
        spec.delete(texture)
    return spec


def _compiled(spec: Any) -> Any:
    """Compile, whatever the unused inertias are."""
    spec.compiler.fusestatic, rule = False, int(spec.compiler.inertiafromgeom)
    # MuJoCo refuses point masses, and moments that break the triangle inequality. The same
    # amount more about every axis makes any inertia valid, and is taken off again afterwards.
    added = []
    is_stated = rule != 1 and not (spec.compiler.balanceinertia or spec.compiler.boundinertia)
    for body in [x for x in spec.bodies if is_stated and x.explicitinertial and x.mass > 0]:
        moments = body.inertia if np.isnan(body.fullinertia[0]) else body.fullinertia[:3]
        added.append((body, (moments.sum() + 1e-9) / body.mass))
        moments += moments.sum() + 1e-9
    model = spec.compile()
    for body, per_kg in added:
        model.body_inertia[body.id] -= per_kg * model.body_mass[body.id]
    mujoco.mj_setConst(model, mujoco.MjData(model))
    return model


def _pendulum_in(model: Any) -> tuple[Pendulum, Array, Array]:
    """Return the nearest pendulum, its angles where `qpos` is zero, and the signs of `qpos`."""
    hinges = np.count_nonzero(model.jnt_type == mujoco.mjtJoint.mjJNT_HINGE)
    if not model.njnt == hinges == 2:
        raise InputError(f"{_NOT_ONE}: it has {model.njnt} joints, {hinges} of them hinges{_MODES}")
    data, bodies = mujoco.MjData(model), model.jnt_bodyid
    mujoco.mj_forward(model, data)
    axis, (shoulder, elbow) = data.xaxis[0], data.xanchor
    if model.dof_parentid[1] != 0 or np.linalg.norm(np.cross(*data.xaxis)) > _ALIGNED:
        raise InputError(f"{_NOT_ONE}: its joints are not in a chain, or their axes not parallel")
    down = model.opt.gravity - axis * (axis @ model.opt.gravity)
    if (gravity := float(np.linalg.norm(down))) <= _ALIGNED * np.linalg.norm(model.opt.gravity):
        raise InputError(f"{_NOT_ONE}: gravity does not act in the plane of its swing")
    plane = (down + 1j * np.cross(axis, down)) / gravity  # makes a position a complex number
    whole, m2 = model.body_subtreemass[bodies]
    middle, far = (data.subtree_com[bodies] - shoulder) @ plane  # of both links, and of the second
    upper = (elbow - shoulder) @ plane
    m1, lower = whole - m2, far - upper
    if min(m1, abs(upper), abs(lower)) < 1e-6:
        raise InputError(f"{_NOT_ONE}: its joints coincide, or its second link is balanced")
    r1, r2 = ((whole * middle - m2 * far) / m1 * abs(upper) / upper).real, abs(lower)
    if r1 <= 0:
        raise InputError("the first link's centre of mass must lie on the elbow's side")
    about_shoulder, about_elbow = model.dof_M0 - model.dof_armature
    i2 = about_elbow - m2 * r2**2
    i1 = about_shoulder - m1 * r1**2 - i2 - m2 * abs(far) ** 2
    pendulum = Pendulum(
        mass=(m1, m2),
        length=(abs(upper), 2 * r2),  # the second is only drawn
        com=(r1, r2),
        inertia=(max(i1, 0), max(i2, 0)),
        damping=tuple(model.dof_damping),
        friction=tuple(model.dof_frictionloss),
        gravity=gravity,
        armature=tuple(model.dof_armature),
    )
    signs = np.sign(data.xaxis @ axis)
    return pendulum, np.angle([upper, lower / upper]) - signs * model.qpos0, signs


def _compare(model: Any, pendulum: Pendulum, zero: Array, signs: Array) -> bool:
    """Raise unless both have the same accelerations. Return whether anything ever touches."""
    c, dry, random = pendulum.coefficients, dry_friction(pendulum), np.random.default_rng(0)
    weights, bits = np.array([c.weight1 + c.weight2, c.weight2]), mujoco.mjtDisableBit
    data, flags, touches = mujoco.MjData(model), model.opt.disableflags, False
    # The solver's settings are the env's, whose dry friction is tuned at hanging.
    model.opt.timestep, model.opt.iterations, model.opt.tolerance = TIMESTEP, 100, 0
    model.dof_invweight0 = np.diag(np.linalg.inv(mass_matrix(c, 0.0)))
    for reach in np.geomspace(top_speed(c), 1e-3, _STATES):  # slow joints show how friction sticks
        q, v, torque = random.uniform(-1, 1, (3, 2)) * [[np.pi] * 2, [reach] * 2, weights]
        data.qpos, data.qvel, data.qfrc_applied = signs * (q - zero), signs * v, signs * torque
        model.opt.disableflags = flags
        mujoco.mj_fwdPosition(model, data)
        touches |= data.ncon > 0
        model.opt.disableflags |= bits.mjDSBL_CONTACT.value | bits.mjDSBL_LIMIT.value
        mujoco.mj_forward(model, data)
        mass, trig = mass_matrix(c, q[1]), trig_of(*q)
        miss = mass @ (signs * data.qacc - acceleration_with_friction(c, dry, trig, *v, *torque))
        if (abs(miss) <= _TOLERANCE * weights).all():
            continue
        damping, inertial = pendulum.damping * v, np.zeros(2)
        mujoco.mj_mulM(model, data, inertial, data.qacc)
        bias = signs * data.qfrc_bias + damping + mass @ acceleration(c, trig, v[0], v[1], 0, 0)
        differences = {  # one force's difference spills into those after it
            "a spring's stiffness": data.qfrc_spring,
            "air resistance": data.qfrc_fluid,
            "gravity compensation": data.qfrc_gravcomp,
            "a motor that acts without a command": data.qfrc_actuator,
            "damping": signs * data.qfrc_passive + damping,
            "gravity or centrifugal force, as from a tilted axis or a mass beside link 1": bias,
            "inertia, as from a motor's armature": signs * inertial - mass @ (signs * data.qacc),
        }
        causes = [name for name, x in differences.items() if max(abs(x)) > max(abs(miss)) / 20]
        raise InputError(
            f"our pendulum would not move as MuJoCo's does: they differ by {max(abs(miss)):.2g} "
            f"N·m in {(causes or ['dry friction or a constraint'])[0]}"
            + (_MODES if data.qfrc_spring.any() else "")
        )
    return touches
