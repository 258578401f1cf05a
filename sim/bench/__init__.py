"""The vision pipeline, measured beside stock detectors on the same rendered frames."""
