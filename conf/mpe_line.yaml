task:
  name: mpe_line
