# One decision an hour, for a day.
version: 4
task:
  name: home_battery.py:HomeBattery
  clock: {dt: 3600, duration: 86400}
