version: 1
title: Our departures from the paper that a setting undoes
configs: [mpe_formation, mpe_corridor, oscillator]
seeds: [113, 114, 115, 116, 117, 118, 119, 120]
episodes: 2000
# The paper's 30,000 episodes, and its learned f and l: with a task's own, the critics barely count.
overrides: {episodes: 64, iterations: 469, algorithm.dynamics: learned, algorithm.cost: learned}
variants:
  default: {}
  one-step VGI: {algorithm.return_trace: 0, algorithm.constraint_trace: 0}
  no policy Jacobian: {algorithm.feedback: 0}
  safety from the start: {algorithm.safety_end: 0}
  Adam: {algorithm.optimiser: adam}
  discount 0.99: {algorithm.discount: 0.99, algorithm.constraint_discount: 0.99}
  no margin: {algorithm.margin: 0.001, algorithm.margin_rate: 0}
  fixed margin: {algorithm.margin_rate: 0}
  one cost head: {algorithm.cost_heads: team}
quick:
  configs: [mpe_corridor]
  seeds: [113, 114, 115]
  overrides: {iterations: 100}
