"""What a lens sees, and what looks wrong with it, in a person's terms."""

import math

import numpy as np

from onboard.lens.model import Lens
from onboard.lens.optics import Floats

# Lenses are mounted to within a few percent of the frame's centre.
CENTRE_TOLERANCE = 0.1
# Square pixels calibrate to within 1%.
STRETCH_TOLERANCE = 0.02
# Samples along each side of the frame.
STEPS = 65


def frame_grid(size: tuple[int, int], steps: int = STEPS) -> Floats:
    """(steps * steps, 2) pixels spread over the frame, row by row."""
    across, down = (np.linspace(0, side - 1, steps) for side in size)
    return np.asarray(np.stack(np.meshgrid(across, down), axis=-1).reshape(-1, 2), dtype=np.float64)


def field_of_view_deg(lens: Lens) -> tuple[float, float]:
    """Across and down, through the optical centre, to the frame's edges or the model's fold."""
    width, height = lens.size
    edges = [(-0.5, lens.cy), (width - 0.5, lens.cy), (lens.cx, -0.5), (lens.cx, height - 0.5)]
    angles = np.arccos(np.clip(lens.rays(edges)[:, 2], -1, 1))
    left, right, up, down = np.where(np.isnan(angles), lens.limit_rad, angles)
    return math.degrees(left + right), math.degrees(up + down)


def oddities(lens: Lens) -> list[str]:
    """Signs of a poor calibration, or of one made at another size."""
    found = []
    width, height = lens.size
    if max(abs(lens.cx / width - 0.5), abs(lens.cy / height - 0.5)) > CENTRE_TOLERANCE:
        found.append(
            f"The optical centre ({lens.cx:.0f}, {lens.cy:.0f}) is far from the middle of the "
            f"{width}x{height} frame. Check that this is the size at which it was calibrated."
        )
    if abs(stretch := lens.fx / lens.fy - 1) > STRETCH_TOLERANCE:
        found.append(
            f"The two focal lengths differ by {abs(stretch):.1%}. Unless the frames are stretched, "
            "calibrate again with a flat board, tilted both ways."
        )
    if blind := float(np.isnan(lens.rays(frame_grid(lens.size))[:, 2]).mean()):
        found.append(
            f"The model ends {math.degrees(lens.limit_rad):.1f} degrees off axis, so {blind:.1%} of the "
            "frame has no ray. If the picture reaches that far, calibrate with the board out there."
        )
    return found
