// Exported by OpenModelica in test_openmodelica.py, which holds the same equations for SciPy.

model Servo "A spring at rest where it starts, pushed through a saturation and a 10 ms lag"
  parameter Real stiffness(unit = "N/m") = 9;
  parameter Real reach(unit = "m") = 100;
  parameter Real anchor(unit = "m", fixed = false);
  input Real command(unit = "N");
  input Boolean brake;
  output Real position(unit = "m", start = 0, fixed = true);
  output Real speed(unit = "m/s", start = 0, fixed = true);
  Real force(unit = "N", start = 0);
initial equation
  anchor = position;
  force = 0;
equation
  der(position) = speed;
  der(speed) = force - stiffness * (position - anchor)
    - sqrt(stiffness) * speed / (if brake then 1 else 6) + (if time > 1.1 then 0.5 else 0);
  0.01 * der(force) = (if command > 2 then 2 elseif command < -2 then -2 else command) - force;
  assert(position < reach, "the spring is torn");
end Servo;

model Room "A thermostat heats it, until a flag hands the heater over"
  parameter Integer people = 0;
  input Integer stage(min = 0, max = 2);
  input Boolean stage_activate;
  input Real sun(unit = "K/h");
  output Real temperature(unit = "degC", start = 20, fixed = true);
  Boolean calling(start = false, fixed = true);
  Real outside(unit = "degC") = 8 - 5 * cos(2 * 3.141592653589793 * time / 86400);
equation
  calling = temperature < 19 or pre(calling) and temperature < 21;
  3600 * der(temperature) = (outside - temperature) / 4 + 0.2 * people + sun
    + 3 * (if stage_activate then stage elseif calling then 2 else 0);
end Room;
