"""Whole camera frames of the simulated world."""
