task:
  name: mujoco_ant
