# A team of your own: drones in three dimensions, any number of them.
version: 2
task:
  name: team
  system: drones.py:Drone
