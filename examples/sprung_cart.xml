<!-- A pendulum on a cart, which a spring holds on a sloping rail. -->
<mujoco>
  <compiler angle="radian"/>
  <worldbody>
    <body name="cart">
      <joint name="rail" type="slide" axis="1 0 0.3" stiffness="40"/>
      <geom type="box" size="0.08 0.05 0.04" mass="1" rgba="0.12 0.47 0.71 1"/>
      <body name="arm">
        <joint name="swing" axis="0 1 0" stiffness="2" springref="0.8"/>
        <geom type="capsule" fromto="0 0 0 0 0 -0.5" size="0.02" mass="0.5" rgba="0.95 0.56 0.11 1"/>
      </body>
    </body>
  </worldbody>
</mujoco>
