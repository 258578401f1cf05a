"""One upright tag, measured from the rays of its corners.

The corners are projected onto an upright plane one metre along the line of sight. There an upright edge
stays upright and its length is size / depth, whatever the tower's height. So the edges give the range,
and their lean gives the camera's roll, which is taken out.

The simulator runs this millions of times, hence plain floats.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

# A camera or tower that leans 15 degrees is broken, or the tag is on something else.
MAX_LEAN = math.tan(math.radians(15))
# An upright square never looks wider than it is tall. One that lies on the floor does.
MAX_WIDTH = 1.25
# How far from its stated height a tag may stand: a tower built wrong, plus a camera tilted by 4 degrees.
HEIGHT_SLACK_M = 0.04
TILT_SLACK_RAD = 0.07

# Usual errors. Only their ratios matter: they decide how the cues below are weighed.
_CORNER_RAD = 1.2e-4
_ASPECT = 0.002  # of a print, or of a lens calibration across one tag
_HEIGHT_M = 0.01
_TILT_RAD = 0.017

Corners = Sequence[Sequence[float]]


class Face(NamedTuple):
    """A tag in a frame at the camera whose x runs level, towards `azimuth_rad` of the body frame.

    `cos` and `sin` are separate measurements of one angle, from x to the tag's inward normal.
    """

    side: int  # which face of its tower
    time_s: float
    azimuth_rad: float
    depth_m: float
    left: float  # of x, for each metre of depth: midway between the two upright edges
    width: float  # between those edges, likewise
    rise: float  # of its centre over the camera, likewise
    cos: float
    sin: float
    cos_variance: float
    sin_variance: float


def measure_face(side: int, time_s: float, corners: Corners, size_m: float, rise_m: float) -> Face | None:
    """`corners` are rays in body axes, `rise_m` the tag's height over the camera. None if no tower fits."""
    (x0, y0, z0), (x1, y1, z1), (x2, y2, z2), (x3, y3, z3) = corners
    azimuth = math.atan2(y0 + y1 + y2 + y3, x0 + x1 + x2 + x3)
    c, s = math.cos(azimuth), math.sin(azimuth)
    d0, d1, d2, d3 = c * x0 + s * y0, c * x1 + s * y1, c * x2 + s * y2, c * x3 + s * y3
    if not (d0 > 0.01 and d1 > 0.01 and d2 > 0.01 and d3 > 0.01):  # overhead, or NaN
        return None
    u0, u1 = (c * y0 - s * x0) / d0, (c * y1 - s * x1) / d1
    u2, u3 = (c * y2 - s * x2) / d2, (c * y3 - s * x3) / d3
    v0, v1, v2, v3 = z0 / d0, z1 / d1, z2 / d2, z3 / d3

    lean, up = u2 + u3 - u0 - u1, v2 + v3 - v0 - v1
    if not abs(lean) < MAX_LEAN * up:
        return None
    length = math.hypot(lean, up)
    c, s = up / length, lean / length
    u_sum, v_sum = u0 + u1 + u2 + u3, v0 + v1 + v2 + v3
    u_step, v_step = u0 + u3 - u1 - u2, v0 + v3 - v1 - v2
    left, seen_rise = (c * u_sum - s * v_sum) / 4, (s * u_sum + c * v_sum) / 4
    width, slope = (c * u_step - s * v_step) / 2, (s * u_step + c * v_step) / 2
    taper = s * (u3 - u0 - u2 + u1) + c * (v3 - v0 - v2 + v1)
    height = length / 2

    # The stated height and the camera's pitch may each be wrong. The true elevation lies between.
    nearness = height / size_m
    misfit = rise_m * nearness - seen_rise
    if not abs(misfit) < HEIGHT_SLACK_M * nearness + TILT_SLACK_RAD * (1 + seen_rise * seen_rise):
        return None
    rise = seen_rise + misfit / (1 + (_HEIGHT_M / _TILT_RAD * nearness) ** 2)
    stretch = (1 + rise * rise) / (1 + seen_rise * seen_rise)

    # The nearer edge is both taller and, above the camera, higher. Either gives depth step / depth.
    information = height * height / 4 + rise * rise / 2
    recession = (height * taper / 4 + rise * slope / 2) / information
    if not abs(recession) < 1.5:
        return None
    depth_m = 1 / (nearness * stretch * (1 - recession * recession / 4))
    sizes = depth_m / size_m
    width *= math.sqrt(stretch)
    sin = recession * sizes
    cos = width * sizes - sin * left
    if not 0 < cos < MAX_WIDTH:
        return None
    noise = (_CORNER_RAD * sizes) ** 2
    cos_variance, sin_variance = 2 * noise + _ASPECT**2, noise / information
    return Face(side, time_s, azimuth, depth_m, left, width, seen_rise, cos, sin, cos_variance, sin_variance)
