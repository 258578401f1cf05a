"""Checks of the robot that this runs on. Each failure names its fix."""
