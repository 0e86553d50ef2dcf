task:
  name: mujoco_half_cheetah
