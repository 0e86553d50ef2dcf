<mujoco model="arm">
  <compiler angle="radian"/>
  <option timestep="0.01" integrator="implicitfast"/>
  <default>
    <joint type="hinge" axis="0 0 1" damping="1.5" armature="0.2"/>
    <geom contype="0" conaffinity="0" density="300"/>
    <motor ctrlrange="-1 1" gear="3"/>
  </default>
  <worldbody>
    <light pos="0 0 3" dir="0 0 -1" directional="true"/>
    <camera name="top" pos="0.4 0 2.4"/>
    <geom type="plane" pos="0 0 -0.1" size="2 2 0.1" rgba="0.9 0.9 0.9 1"/>
    <geom name="post" type="cylinder" pos="0.76 -0.05 0" size="0.09 0.1" rgba="0.3 0.3 0.3 1"/>
    <site name="goal" pos="0.38 0.81 0" size="0.04" rgba="0.2 0.7 0.3 1"/>
    <body name="upper">
      <joint name="shoulder"/>
      <geom type="capsule" fromto="0 0 0 0.5 0 0" size="0.03" rgba="0.1 0.45 0.7 1"/>
      <body name="lower" pos="0.5 0 0">
        <joint name="elbow"/>
        <geom type="capsule" fromto="0 0 0 0.5 0 0" size="0.03" rgba="1 0.5 0.1 1"/>
        <site name="hand" pos="0.5 0 0" size="0.04" rgba="1 0.5 0.1 1"/>
      </body>
    </body>
  </worldbody>
  <actuator>
    <motor joint="shoulder"/>
    <motor joint="elbow"/>
  </actuator>
</mujoco>
