"""True-scale PDFs of towers and calibration boards. Lengths here are in millimetres."""
