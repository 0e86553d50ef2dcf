version: 1
title: The critics' three losses
configs: [mpe_formation, mpe_line, mpe_target]
seeds: [113, 114, 115, 116, 117, 118, 119, 120]
episodes: 500
# The paper's 30,000 episodes, and its learned f and l: with a task's own, the critics barely count.
overrides: {episodes: 64, iterations: 469, algorithm.dynamics: learned, algorithm.cost: learned}
variants:
  default: {}
  no target: {algorithm.target_weight: 0}
  no residual: {algorithm.residual_weight: 0}
  no VGI: {algorithm.vgi_weight: 0}
  target x20: {algorithm.target_weight: 20}
  residual x20: {algorithm.residual_weight: 2}
  VGI x20: {algorithm.vgi_weight: 20}
  # Here the actors lean on the critics' gradients, as the paper's do.
  short traces: {algorithm.return_trace: 0.7, algorithm.constraint_trace: 0.7}
  short traces and no VGI: {algorithm.return_trace: 0.7, algorithm.constraint_trace: 0.7,
    algorithm.vgi_weight: 0}
quick:
  configs: [mpe_formation]
  seeds: [113, 114, 115]
  overrides: {iterations: 100}
