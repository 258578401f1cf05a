"""Calibrating mounts and wheels by moving among towers that stand still."""
