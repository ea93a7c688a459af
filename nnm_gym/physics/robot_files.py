"""Read a double pendulum from an MJCF or URDF file, by way of MuJoCo."""

import warnings
import xml.etree.ElementTree as ElementTree
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import mujoco
import numpy as np

from nnm_gym.physics.pendulum import Pendulum
from nnm_gym.support.checks import Array, InputError

_ALIGNED = 0.01  # rad, within which two directions count as the same
_NOT_ONE = "it is no planar double pendulum"


class _Link(NamedTuple):
    """A rigid link. Positions are complex numbers in the plane of the swing, from its joint."""

    mass: float
    com: complex
    inertia: float  # about the centre of mass
    reach: float  # of its furthest site or body


def read_robot(path: Path) -> Pendulum:
    """Return the pendulum in a file, and warn of what the file has that a `Pendulum` lacks."""
    model = _load(path)
    data = mujoco.MjData(model)
    mujoco.mj_kinematics(model, data)
    _require_two_hinges(model, data)
    axis = data.xaxis[0]
    gravity = model.opt.gravity - axis * (axis @ model.opt.gravity)
    if np.linalg.norm(gravity) < _ALIGNED * (np.linalg.norm(model.opt.gravity) + 1e-9):
        raise InputError(f"{_NOT_ONE}: gravity does not act in the plane of its swing")
    down = gravity / np.linalg.norm(gravity)
    plane = down + 1j * np.cross(axis, down)  # a position's product with this is its complex number

    moving = [_carried_by(model, body) for body in model.jnt_bodyid]
    upper = _link(model, data, moving[0] - moving[1], plane, joint=0)
    lower = _link(model, data, moving[1], plane, joint=1)
    elbow = complex((data.xanchor[1] - data.xanchor[0]) @ plane)
    if min(abs(elbow), abs(lower.com)) < 1e-6:
        raise InputError(f"{_NOT_ONE}: its joints share an axis, or its second link is balanced")
    along = upper.com * abs(elbow) / elbow
    if along.real <= 0:
        raise InputError(
            "the first link's centre of mass must lie on the elbow's side of the shoulder"
        )

    lacking = list(_lacking(model))
    if abs(np.angle(along)) > _ALIGNED:
        lacking.append("a centre of mass beside the first link's line")
    if max(abs(np.angle(elbow)), abs(np.angle(lower.com))) > _ALIGNED or data.xaxis[1] @ axis < 0:
        lacking.append(
            "other zeros or directions of the angles than ours, which count from hanging"
        )
    if lacking:
        warnings.warn(f"{path} has what our model leaves out: {'; '.join(lacking)}", stacklevel=3)
    return Pendulum(
        mass=(upper.mass, lower.mass),
        length=(abs(elbow), lower.reach if lower.reach > abs(lower.com) else 2 * abs(lower.com)),
        com=(along.real, abs(lower.com)),
        inertia=(upper.inertia + upper.mass * along.imag**2, lower.inertia),
        damping=tuple(model.dof_damping),
        friction=tuple(model.dof_frictionloss),
        gravity=float(np.linalg.norm(gravity)),
        armature=tuple(model.dof_armature),
    )


def _load(path: Path) -> Any:
    try:
        root = ElementTree.parse(path).getroot()
        if root.tag == "robot":
            return mujoco.MjModel.from_xml_string(_bare_urdf(root))
        return mujoco.MjModel.from_xml_path(str(path))
    except OSError as error:
        raise InputError(f"cannot be read: {error.strerror}") from None
    except (ValueError, ElementTree.ParseError) as error:
        problem = " ".join(str(error).split())
        raise InputError(f"MuJoCo cannot read it as MJCF or URDF: {problem}") from None


def _bare_urdf(robot: ElementTree.Element) -> str:
    """A URDF without the shapes that its inertias do not need, as its meshes may be missing."""
    for link in robot.findall("link"):
        shapes = link.findall("visual")
        if link.find("inertial") is not None or link.find("collision/geometry/mesh") is not None:
            shapes += link.findall("collision")
        for shape in shapes:
            link.remove(shape)
    # Drake's files, such as RealAIGym's, fix the base to a link "world" that they do not declare.
    if (
        robot.find("joint/parent[@link='world']") is not None
        and robot.find("link[@name='world']") is None
    ):
        robot.insert(0, ElementTree.Element("link", name="world"))
    return ElementTree.tostring(robot, "unicode")


def _require_two_hinges(model: Any, data: Any) -> None:
    if model.njnt != 2 or (model.jnt_type != mujoco.mjtJoint.mjJNT_HINGE).any():
        hinges = np.count_nonzero(model.jnt_type == mujoco.mjtJoint.mjJNT_HINGE)
        raise InputError(f"{_NOT_ONE}: it has {model.njnt} joints, {hinges} of them hinges")
    first, second = model.jnt_bodyid
    if first == second or second not in _carried_by(model, first):
        raise InputError(f"{_NOT_ONE}: its second joint is not on the link of its first")
    if np.linalg.norm(np.cross(*data.xaxis)) > _ALIGNED:
        raise InputError(f"{_NOT_ONE}: the axes of its joints are not parallel")


def _carried_by(model: Any, body: int) -> set[int]:
    """A body and all that hang on it. MuJoCo lists each body after its parent."""
    bodies = {int(body)}
    for other in range(body + 1, model.nbody):
        if model.body_parentid[other] in bodies:
            bodies.add(other)
    return bodies


def _link(model: Any, data: Any, bodies: set[int], plane: Any, joint: int) -> _Link:
    chosen, anchor = sorted(bodies), data.xanchor[joint]
    masses, places = model.body_mass[chosen], (data.xipos[chosen] - anchor) @ plane
    com = masses @ places / masses.sum()
    along_axis: Array = data.xaxis[joint] @ data.ximat[chosen].reshape(-1, 3, 3)
    inertia = (
        np.sum(model.body_inertia[chosen] * along_axis**2) + masses @ np.abs(places - com) ** 2
    )
    ends = np.vstack([data.site_xpos[np.isin(model.site_bodyid, chosen)], data.xpos[chosen]])
    return _Link(masses.sum(), complex(com), inertia, np.abs((ends - anchor) @ plane).max())


def _lacking(model: Any) -> Iterator[str]:
    has = {
        "joint limits": model.jnt_limited.any(),
        "springs": model.jnt_stiffness.any(),
        "tendons": model.ntendon,
        "equality constraints": model.neq,
        "air resistance": model.opt.density or model.opt.viscosity,
        "gravity compensation": model.body_gravcomp.any(),
        "motors, whose limits you give as torque_limit": model.nu or model.jnt_actfrclimited.any(),
    }
    return (name for name, is_there in has.items() if is_there)
