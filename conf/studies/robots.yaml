version: 1
title: EPI with its defaults, on the robots
configs: [mujoco_ant, mujoco_half_cheetah]
seeds: [113, 114, 115, 116, 117, 118, 119, 120]
episodes: 2000
quick:
  seeds: [115, 116, 117, 118, 119]  # 113 and 114 shaped the ant's settings
