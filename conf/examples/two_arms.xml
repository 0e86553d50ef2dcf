<mujoco model="two arms">
  <compiler angle="radian"/>
  <option timestep="0.02" integrator="implicitfast"/>
  <default>
    <joint type="hinge" axis="0 0 1" damping="1.5" armature="0.2"/>
    <geom type="capsule" size="0.035" density="300"/>
    <site size="0.045"/>
    <motor ctrlrange="-3 3"/>
    <default class="left">
      <geom rgba="0.1 0.45 0.7 1"/>
      <site rgba="0.1 0.45 0.7 0.5"/>
    </default>
    <default class="right">
      <geom rgba="1 0.5 0.1 1"/>
      <site rgba="1 0.5 0.1 0.5"/>
    </default>
  </default>
  <worldbody>
    <light pos="0 0 3" dir="0 0 -1" directional="true"/>
    <camera name="top" pos="0 0 2.6"/>
    <geom type="plane" pos="0 0 -0.1" size="2 2 0.1" rgba="0.9 0.9 0.9 1"/>
    <site name="left_goal" class="left" pos="-0.2 0.65 0"/>
    <site name="right_goal" class="right" pos="0.2 -0.65 0"/>
    <body name="left" childclass="left" pos="-0.6 0 0">
      <joint name="left_shoulder"/>
      <geom fromto="0 0 0 0.45 0 0"/>
      <body pos="0.45 0 0">
        <joint name="left_elbow" range="-2.6 2.6"/>
        <geom fromto="0 0 0 0.4 0 0"/>
        <body name="left_hand" pos="0.4 0 0">
          <geom type="sphere" size="0.05"/>
        </body>
      </body>
    </body>
    <body name="right" childclass="right" pos="0.6 0 0" euler="0 0 3.14159265">
      <joint name="right_shoulder"/>
      <geom fromto="0 0 0 0.45 0 0"/>
      <body pos="0.45 0 0">
        <joint name="right_elbow" range="-2.6 2.6"/>
        <geom fromto="0 0 0 0.4 0 0"/>
        <body name="right_hand" pos="0.4 0 0">
          <geom type="sphere" size="0.05"/>
        </body>
      </body>
    </body>
  </worldbody>
  <actuator>
    <motor joint="left_shoulder"/>
    <motor joint="left_elbow"/>
    <motor joint="right_shoulder"/>
    <motor joint="right_elbow"/>
  </actuator>
  <keyframe>
    <key name="apart" qpos="-1.4 0.7 -1.4 0.7"/>
  </keyframe>
</mujoco>
