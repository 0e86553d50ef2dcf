task:
  name: mpe_target
