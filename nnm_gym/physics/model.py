"""MuJoCo models of a `Pendulum`: a bare one to step, and a dressed one to draw."""

import mujoco

from nnm_gym import assets
from nnm_gym.physics.pendulum import Pendulum

LINKS = ("link1", "link2")
JOINTS = ("shoulder", "elbow")

# MuJoCo writes MUJOCO_LOG.TXT when a warning's count leaves zero. The envs raise on a blow-up
# themselves, and start the counts here so that no file appears.
WARNED_ALREADY = 1


def physics_model(pendulum: Pendulum) -> mujoco.MjModel:
    """The model that is simulated. It has nothing to draw, since that would slow every step."""
    spec = _spec()
    spec.compiler.discardvisual = True
    for element in (*spec.lights, *spec.cameras, *spec.textures):
        spec.delete(element)
    spec.option.gravity = [0, 0, -pendulum.gravity]
    spec.body("link2").pos = [0, 0, -pendulum.length[0]]
    for i, link in enumerate(LINKS):
        spec.body(link).mass = pendulum.mass[i]
        spec.body(link).ipos = [0, 0, -pendulum.com[i]]
    model = spec.compile()

    # Set on the compiled model, because the compiler refuses a point mass.
    for i, (link, joint) in enumerate(zip(LINKS, JOINTS, strict=True)):
        model.body(link).inertia = pendulum.inertia[i]
        model.joint(joint).damping = pendulum.damping[i]
        model.joint(joint).frictionloss = pendulum.friction[i]
    if any(pendulum.friction):
        model.opt.disableflags &= ~mujoco.mjtDisableBit.mjDSBL_CONSTRAINT.value
    mujoco.mj_setConst(model, mujoco.MjData(model))
    return model


def scene_model(pendulum: Pendulum) -> mujoco.MjModel:
    """The model that is drawn: the pendulum's proportions, scaled to a reach of 1 m."""
    spec = _spec()
    lengths = [length / sum(pendulum.length) for length in pendulum.length]
    spec.body("link2").pos = [0, 0, -lengths[0]]
    for link, length in zip(LINKS, lengths, strict=True):
        spec.geom(link).fromto[5] = -length
    return spec.compile()


def _spec() -> mujoco.MjSpec:
    return mujoco.MjSpec.from_string((assets.FOLDER / "pendulum.xml").read_text(encoding="utf-8"))
