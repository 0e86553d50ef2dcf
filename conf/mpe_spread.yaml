task:
  name: mpe_spread
