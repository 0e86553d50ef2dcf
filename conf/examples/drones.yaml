# A team of your own: drones in three dimensions, any number of them.
version: 2
task:
  name: team
  system: drones.py:Drone
  crowding: 2.5  # paths meet less often in three dimensions than in two
