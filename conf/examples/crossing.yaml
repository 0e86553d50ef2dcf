# A particle layout of your own: four agents swap sides round a pillar.
version: 1
task:
  name: mpe_formation
  starts: [[-0.7, 0.15], [0.7, -0.15], [0.15, 0.7], [-0.15, -0.7]]
  goals: [[0.7, 0.15], [-0.7, -0.15], [0.15, -0.7], [-0.15, 0.7]]
  obstacles: [[0.0, 0.0, 0.15]]
