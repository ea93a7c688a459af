from pathlib import Path

import mujoco
import numpy as np
import pytest
from helpers import make

# It stands upright at zero, its elbow counts the other way, and a weight is fixed to its tip.
MJCF = """<mujoco><option timestep="0.001" integrator="RK4"><flag contact="disable"/></option>
<worldbody><body pos="0 0 2" euler="0 0 30">
  <joint axis="0 1 0" damping="0.02" armature="0.003"/>
  <geom type="capsule" fromto="0 0 0 0 0 0.6" size="0.03" mass="1.2"/>
  <body pos="0 0.05 0.6">
    <joint axis="0 -1 0" {elbow}/>
    <geom type="box" pos="0 0 0.2" size="0.03 0.01 0.2" mass="0.4"/>
    <body pos="0 0 0.4"><geom size="0.04" mass="0.3"/></body>
  </body>
</body></worldbody></mujoco>"""

URDF = """<?xml version="1.0"?><robot name="two">
<link name="base"/>
<joint name="weld" type="fixed"><parent link="world"/><child link="base"/></joint>
<link name="weight"><inertial><mass value="0"/>
  <inertia ixx="0" iyy="0" izz="0" ixy="0" ixz="0" iyz="0"/></inertial></link>
<joint name="weight" type="fixed"><parent link="lower"/><child link="weight"/>
  <axis xyz="0 0 0"/></joint>
<link name="upper"><inertial><origin xyz="0 0 -0.25"/><mass value="0.6"/>
  <inertia ixx="0.01" iyy="0.012" izz="0.003" ixy="0" ixz="0" iyz="0"/></inertial>
  <collision><geometry><mesh filename="package://gone/upper.stl"/></geometry></collision></link>
<link name="lower"><inertial><origin xyz="0 0 -0.15"/><mass value="0.5"/>
  <inertia ixx="0.004" iyy="0.004" izz="0.001" ixy="0" ixz="0" iyz="0"/></inertial></link>
<joint name="a" type="continuous"><parent link="base"/><child link="upper"/><axis xyz="1 0 0"/>
  <dynamics damping="0.01" friction="0.05"/></joint>
<joint name="b" type="revolute"><parent link="upper"/><child link="lower"/><axis xyz="1 0 0"/>
  <origin xyz="0.04 0 -0.3"/><limit lower="-9" upper="9" effort="6" velocity="20"/></joint>
</robot>"""


def pendulum_in(name, text):
    Path(name).write_text(text)
    return make(pendulum=name).unwrapped.pendulum


def test_an_mjcf_pendulum_moves_as_in_mujoco():
    with pytest.warns(match="other zeros or directions"):
        pendulum = pendulum_in("arm.xml", MJCF.format(elbow=""))
    model = mujoco.MjModel.from_xml_path("arm.xml")
    data, env = mujoco.MjData(model), make(pendulum=pendulum)
    data.qpos[:] = 1.0, 0.5
    env.reset(options={"state": [1.0 + np.pi, -0.5, 0, 0]})
    mujoco.mj_step(model, data, 1000)
    for _ in range(50):
        env.step(np.zeros(2))
    assert env.unwrapped.state[:2] == pytest.approx([data.qpos[0] + np.pi, -data.qpos[1]], abs=1e-6)


def test_a_urdf_needs_no_meshes_and_what_it_has_beyond_our_model_is_named():
    with pytest.warns(match="joint limits; motors"):
        pendulum = pendulum_in("arm.urdf", URDF)
    found = *pendulum.mass, *pendulum.com, *pendulum.inertia, pendulum.length[0]
    assert found == pytest.approx((0.6, 0.5, 0.25, 0.15, 0.01, 0.004, 0.3))
    assert (pendulum.damping, pendulum.friction) == ((0.01, 0), (0.05, 0))


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (MJCF.format(elbow='type="slide"'), "no planar double pendulum: it has 2 joints, 1 of"),
        (MJCF.format(elbow="").replace("0 -1 0", "1 0 0"), "not parallel"),
        (URDF.replace('axis xyz="1 0 0"', 'axis xyz="0 0 1"'), "gravity does not act"),
        ("<mujoco><worldbody>", "cannot read it as MJCF or URDF"),
    ],
)
def test_another_mechanism_is_refused_as_that(text, cause):
    with pytest.raises(ValueError, match=cause):
        pendulum_in("arm.xml", text)
