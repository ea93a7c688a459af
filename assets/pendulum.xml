<!-- The paper's pendulum. It swings in the x-z plane, counter-clockwise as the camera sees it.
     nnm_gym.physics.model sets the masses and lengths for any other. -->
<mujoco model="weak double pendulum">
  <!-- The other integrators lose or gain tenths of a joule a swing; the catch needs 3e-5 J.
       Without warm starts, angles and speeds are the whole state. -->
  <option timestep="0.001" integrator="RK4" gravity="0 0 -9.81">
    <flag constraint="disable" contact="disable" sensor="disable" spring="disable"
          island="disable" warmstart="disable" autoreset="disable"/>
  </option>
  <size memory="64K"/>
  <statistic center="0 0 0" extent="2"/>

  <visual>
    <global offwidth="480" offheight="480"/>
    <quality shadowsize="0" offsamples="4" numslices="24" numstacks="8"/>
    <headlight ambient="0.45 0.45 0.45" diffuse="0.35 0.35 0.35" specular="0 0 0"/>
  </visual>

  <asset>
    <texture name="sky" type="skybox" builtin="gradient" width="64" height="64"
             rgb1="0.24 0.3 0.4" rgb2="0.02 0.03 0.06"/>
    <material name="link1" rgba="0.25 0.6 0.95 1" specular="0.4"/>
    <material name="link2" rgba="1 0.6 0.2 1" specular="0.4"/>
    <material name="hub" rgba="0.85 0.87 0.9 1" specular="0.6"/>
    <material name="stand" rgba="0.27 0.3 0.36 1"/>
    <material name="goal" rgba="0.35 0.95 0.55 0.3" emission="0.6"/>
  </asset>

  <default>
    <joint type="hinge" axis="0 -1 0"/>
    <geom type="capsule" contype="0" conaffinity="0"/>
  </default>

  <worldbody>
    <light name="key" directional="true" dir="0.5 1 -0.8" diffuse="0.5 0.5 0.5" castshadow="false"/>
    <camera name="front" pos="0 -4.4 0" xyaxes="1 0 0 0 0 1" fovy="30"/>
    <geom name="post" type="box" pos="0 0.16 -0.7" size="0.04 0.02 0.76" material="stand"/>
    <geom name="goal" fromto="0 0.05 0 0 0.05 1.02" size="0.036" material="goal"/>
    <body name="link1">
      <joint name="shoulder"/>
      <inertial pos="0 0 -0.25" mass="0.66183" diaginertia="0.0153 0.0153 0.0153"/>
      <geom name="link1" fromto="0 0 0 0 0 -0.5" size="0.022" material="link1"/>
      <geom name="shoulder" type="cylinder" fromto="0 0.14 0 0 -0.03 0" size="0.042" material="hub"/>
      <body name="link2" pos="0 0 -0.5">
        <joint name="elbow"/>
        <inertial pos="0 0 -0.25" mass="0.66183" diaginertia="0.0153 0.0153 0.0153"/>
        <geom name="link2" fromto="0 -0.06 0 0 -0.06 -0.5" size="0.022" material="link2"/>
        <geom name="elbow" type="cylinder" fromto="0 0.03 0 0 -0.09 0" size="0.034" material="hub"/>
      </body>
    </body>
  </worldbody>

  <actuator>
    <motor name="shoulder" joint="shoulder"/>
    <motor name="elbow" joint="elbow"/>
  </actuator>
</mujoco>
