task:
  name: mpe_formation
