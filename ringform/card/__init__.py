"""Preparing an SD card from its boot partition alone."""
