"""From a body velocity to wheel speeds to bytes on a serial port."""
