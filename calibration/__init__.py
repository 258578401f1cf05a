"""Bench calibration of lenses, mounts and wheels, and the printables that it needs."""
