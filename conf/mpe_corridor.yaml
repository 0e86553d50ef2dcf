task:
  name: mpe_corridor
