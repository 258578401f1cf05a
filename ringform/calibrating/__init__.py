"""What `calibrate spin` and `calibrate wheels` share: the robot or its simulation, and the ring file."""
