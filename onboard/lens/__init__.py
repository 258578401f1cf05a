"""Lens models, and the calibration files that hold them."""
