import warnings
from pathlib import Path

import mujoco
import numpy as np
import pytest
from helpers import make

from nnm_gym.physics.dynamics import acceleration_with_friction, dry_friction, trig_of
from nnm_gym.physics.parameters import as_pendulum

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
        ("<mujoco>" + "<a>" * 2000 + "</a>" * 2000 + "</mujoco>", "too deep"),
        ("<mujoco><worldbody>" + "<body/>" * 5000, "over 5000 tags"),
        (URDF.replace('"0.6"', '"${mass}"'), "xacro arm.xml -o"),
        (URDF.replace("</robot>", '<drake:rotor_inertia value="1e-4"/></robot>'), "rotor_inertia"),
        (URDF.replace('"0.6"', '"$(arg mass)"'), "xacro arm.xml -o"),
        (URDF.replace("</robot>", '<include filename="tool.xacro"/></robot>'), "xacro arm.xml -o"),
        (URDF.replace("<dynamics", '<dynamics spring_stiffness="2"'), "skip its spring_stiffness"),
        (URDF.replace("</robot>", "<gazebo><gravity>0</gravity></gazebo></robot>"), "its gravity"),
        (URDF.replace("</robot>", '<drake:joint type="ball"/></robot>'), "skip its drake:joint"),
        (URDF.replace('xyz="0 0 -0.25"', 'xyz="0 0.01 -0.25"'), "mass beside link 1"),
    ],
)
def test_another_mechanism_is_refused_as_that(text, cause):
    with pytest.raises(ValueError, match=cause):
        pendulum_in("arm.xml", text)


@pytest.mark.filterwarnings("ignore:.*leaves out")
@pytest.mark.parametrize(
    ("changes", "inertia"),
    [
        ({'ixx="0.01" iyy="0.012" izz="0.003"': 'ixx="0" iyy="0" izz="0"'}, 0),
        ({'iyy="0.012" izz="0.003"': 'iyy="1e-6" izz="100"'}, 0.01),
        ({'xyz="0 0 -0.25"': f'xyz="0 0 -0.25" rpy="0 0 {np.pi / 2}"'}, 0.012),
        ({"<robot": '<!-- ${x} ---- --><robot xmlns="http://example.org"'}, 0.01),
        ({"<dynamics": '<dynamics spring_stiffness="0.0" spring_reference="1"'}, 0.01),
        ({'lower="-9" upper="9"': 'lower="0" upper="0"'}, 0.01),
        (
            {
                '<link name="weight"><inertial>': '<link name="weight"><collision><geometry>'
                '<sphere radius="0.1"/></geometry></collision><!--',
                'izz="0" ixy="0" ixz="0" iyz="0"/></inertial>': "-->",
            },
            0.01,
        ),
    ],
    ids=["point mass", "placeholders", "turned", "namespace", "no spring", "warning", "a shape"],
)
def test_a_urdf_as_people_write_it_has_the_stated_masses(changes, inertia):
    text = URDF
    for old, new in changes.items():
        assert old in text
        text = text.replace(old, new)
    pendulum = pendulum_in("arm.urdf", text)
    assert (*pendulum.mass, *pendulum.inertia) == pytest.approx((0.6, 0.5, inertia, 0.004))
    assert [each.name for each in Path().iterdir()] == ["arm.urdf"]


@pytest.mark.filterwarnings("ignore:.*leaves out")
def test_an_mjcf_needs_only_the_meshes_that_give_it_mass():
    Path("model").mkdir()
    corners = "v 0 0 0\nv 0.1 0 0\nv 0 0.1 0\nv 0 0 0.1\n"
    Path("model/weight.obj").write_text(corners + "f 1 3 2\nf 1 2 4\nf 1 4 3\nf 2 3 4\n")
    looks = '<texture name="a" type="2d" file="gone.png"/><material name="a" texture="a"/>'
    assets = f'<asset><mesh file="weight.obj"/><mesh file="gone.stl"/>{looks}</asset>'
    Path("model/assets.xml").write_text(f"<mujoco>{assets}</mujoco>")
    text = MJCF.format(elbow="").replace("<worldbody>", '<include file="assets.xml"/><worldbody>')
    text = text.replace(
        'size="0.04"', 'type="mesh" mesh="gone" mass="0"/><geom type="mesh" mesh="weight"'
    )
    assert pendulum_in("model/arm.xml", text).mass == pytest.approx((1.2, 0.7))
    with pytest.raises(ValueError, match="gone"):
        pendulum_in("model/arm.xml", text.replace('mass="0"', ""))


RANDOM = """<mujoco><option {option}><flag {flag}/></option><worldbody>{world}
<body pos="0 0 3" euler="0 0 {0}"><joint name="a" axis="0 1 0" damping="{1}" {shoulder}/>
  <geom type="capsule" fromto="0 0 0 0 0 -{2}" size="0.02" mass="{3}"/>
  <body pos="0 0.05 -{2}" {body}><joint name="b" axis="0 1 0" frictionloss="{4}" {elbow}/>
    <inertial pos="0 0.01 -{5}" euler="{0} 20 50" mass="{6}" diaginertia="0.01 0.02 0.025"/>
    <geom size="0.05" pos="0 0 -{5}"/>{geom}
</body></body></worldbody>{tail}</mujoco>"""
# Where an extra goes, its text, and a word of its refusal, if it must be refused.
EXTRAS = [
    ("shoulder", 'armature="0.01" frictionloss="0.2"', None),
    ("elbow", 'range="-30 30" armature="0.002"', None),
    ("option", 'gravity="0 0 -3" timestep="0.05" iterations="1"', None),
    ("world", '<geom type="plane" pos="0 0 2.9" size="1 1 1"/>', None),
    ("geom", '<body pos="0 0 -0.4"><geom size="0.03"/></body>', None),
    ("tail", '<actuator><motor joint="b" gear="9"/></actuator>', None),
    ("elbow", 'stiffness="0.01"', "spring"),
    ("option", 'viscosity="0.1"', "air"),
    ("body", 'gravcomp="0.1"', "compensation"),
    ("elbow", 'damping="0 0.01"', "damping"),
    ("flag", 'damper="disable"', "damping"),
    ("flag", 'gravity="disable"', "gravity"),
    ("flag", 'frictionloss="disable"', "friction"),
    ("tail", '<actuator><position joint="a"/></actuator>', "motor"),
    ("tail", '<actuator><motor joint="b" gear="9" armature="1e-4"/></actuator>', "armature"),
    ("tail", '<equality><joint joint1="a" joint2="b"/></equality>', "constraint"),
]


@pytest.mark.parametrize("seed", range(3 * len(EXTRAS)))
def test_a_random_model_moves_as_in_mujoco_or_is_refused_for_its_extra(seed):
    random = np.random.default_rng(seed)
    place, extra, cause = EXTRAS[seed % len(EXTRAS)]
    parts = dict.fromkeys((each[0] for each in EXTRAS), "")
    parts |= {each[0]: each[1] for each in EXTRAS if not each[2] and random.random() < 0.4}
    sizes = random.uniform(0.1, 1, 7) * [360, 0.1, 1, 3, 0.1, 1, 2]
    Path("arm.xml").write_text(RANDOM.format(*sizes, **parts | {place: extra}))
    if cause:
        with pytest.raises(ValueError, match=f"they differ by .*{cause}"):
            as_pendulum("arm.xml")
        return
    with warnings.catch_warnings(record=True, action="always") as notes:
        pendulum = as_pendulum("arm.xml")
    model = mujoco.MjModel.from_xml_path("arm.xml")
    said = " ".join(str(note.message) for note in notes)
    assert ("limits;" in said or said.endswith("joint limits")) == model.jnt_limited.any()
    assert ("contacts" in said) == (model.body_geomnum[0] > 0)
    model.opt.disableflags = mujoco.mjtDisableBit.mjDSBL_CONTACT | mujoco.mjtDisableBit.mjDSBL_LIMIT
    model.opt.timestep, model.opt.iterations = 0.001, 100
    data, c, dry = mujoco.MjData(model), pendulum.coefficients, dry_friction(pendulum)
    for q, v, torque in random.normal(0, 2, (10, 3, 2)):
        data.qpos, data.qvel, data.qfrc_applied = q, v, torque
        mujoco.mj_forward(model, data)
        ours = acceleration_with_friction(c, dry, trig_of(*q), *v, *torque)
        assert ours == pytest.approx(data.qacc, rel=1e-5, abs=1e-5)
