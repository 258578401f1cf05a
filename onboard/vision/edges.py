"""Corners to a few hundredths of a pixel, through any lens.

The detector fits straight lines to edges that a wide lens has bent, which moves a corner by half a pixel
or more. Here each edge is found again at many points, and a plane is fitted to those points' rays: a
straight edge lies in one plane with the camera, whatever the lens. A corner is where two planes meet.

Every tag of a frame goes through each step together, because numpy's cost at this size is per call.
"""

from collections.abc import Sequence

import cv2
import numpy as np
from numpy.typing import NDArray

from onboard.cameras.camera import Image
from onboard.geometry import Floats
from onboard.lens.model import Lens
from onboard.vision.detector import Detection, Detector
from onboard.vision.tag import Tag

# Points on each edge. Blur rounds the corners, so they keep away from them.
_ALONG = np.linspace(0.12, 0.88, 20)
# Samples across the edge at each point, in reaches.
_ACROSS = np.linspace(-1, 1, 13, dtype=np.float32)
# The next edge is one cell away. Past 4 px, the samples would be too sparse for a sharp image.
REACH_CELLS = 0.75
REACH_PX = (1.5, 4.0)
# An edge found farther out than this share of the reach was cut short by it, so it is sought again.
SETTLED = 0.3
MAX_PASSES = 3
# A corner that ends up this far from the detector's has caught on something else. The detector's is kept.
MAX_MOVE_CELLS = 0.6

_NEXT, _PREVIOUS, _OPPOSITE = (np.roll(np.arange(4), shift) for shift in (-1, 1, 2))
_POINTS = np.concatenate(
    [np.outer(1 - _ALONG, np.eye(4)[edge]) + np.outer(_ALONG, np.eye(4)[_NEXT[edge]]) for edge in range(4)]
)
_SPAN = 3  # samples that a slope is taken over
_SLOPES = (np.eye(len(_ACROSS), k=-_SPAN) - np.eye(len(_ACROSS)))[:, :-_SPAN].astype(np.float32)
_MOMENTS = np.stack([np.ones_like(_ACROSS[_SPAN:]), (_ACROSS[_SPAN:] + _ACROSS[:-_SPAN]) / 2], axis=1)
# Sums of an edge's rays lie in its plane. These two give the plane of least squares.
_ENDS = np.stack([_ALONG[::-1] - _ALONG[0], _ALONG - _ALONG[0]])
_CROSS = np.cross(np.eye(3)[:, None], np.eye(3)[None]).reshape(9, 3)


def measure_tags(image: Image, lens: Lens, detector: Detector, detections: Sequence[Detection]) -> list[Tag]:
    """The detections with their corners refined. Those where the lens has no rays are left out."""
    if not detections:
        return []
    coarse_px = np.array([detection.corners_px for detection in detections])
    coarse = lens.rays(coarse_px).reshape(-1, 4, 3)
    rays, _ = refine(image, lens, detector, coarse, MAX_PASSES)
    corners_px = lens.pixels(rays).reshape(-1, 4, 2)
    moves_px = np.abs(corners_px - coarse_px).max(axis=(1, 2)).tolist()
    tags = []
    for at, detection in enumerate(detections):
        if moves_px[at] < max(1.0, MAX_MOVE_CELLS * detection.size_px / detector.cells):
            tags.append(Tag(detection.id, corners_px[at], rays[at]))
        elif np.isfinite(coarse[at]).all():
            tags.append(Tag(detection.id, coarse_px[at], coarse[at]))
    return tags


def refine(
    image: Image, lens: Lens, detector: Detector, corners: Floats, passes: int
) -> tuple[Floats, list[bool]]:
    """Better (tags, 4, 3) corner rays, and for each tag whether its edges were found where last sought."""
    with np.errstate(all="ignore"):
        while True:
            corners, settled = _pass(image, lens, detector, corners)
            passes -= 1
            if all(settled) or not passes:
                return corners, settled


def sample(image: Image, grid: NDArray[np.float32]) -> NDArray[np.float32]:
    """The grey at each of (rows, columns, 2) pixels."""
    greys = cv2.remap(image, grid, None, cv2.INTER_LINEAR, borderMode=cv2.BORDER_REPLICATE)
    return np.asarray(greys, dtype=np.float32)


def _pass(image: Image, lens: Lens, detector: Detector, corners: Floats) -> tuple[Floats, list[bool]]:
    """Pixels are complex here: u + iv."""
    points = lens.pixels(_POINTS @ corners).view(np.complex128).reshape(len(corners), 4, -1)
    outward = (points[..., -1] - points[..., 0]) * 1j
    outward /= np.abs(outward)
    middles = points[..., len(_ALONG) // 2]
    widths_px = ((middles - middles.take(_OPPOSITE, axis=1)) / outward).real
    reach_px = np.minimum(np.maximum(widths_px * (REACH_CELLS / detector.cells), REACH_PX[0]), REACH_PX[1])
    to_white = (outward * (reach_px if detector.dark_inside else -reach_px))[..., None]

    places = (points[..., None] + to_white[..., None] * _ACROSS).astype(np.complex64)
    grid = places.view(np.float32).reshape(-1, len(_ALONG) * len(_ACROSS), 2)
    # Squared, so that noise and the tails of other edges count for little.
    slopes = np.maximum(sample(image, grid).reshape(-1, len(_ACROSS)) @ _SLOPES, 1e-3)
    moments = (slopes * slopes) @ _MOMENTS
    strengths = moments[:, 0].reshape(points.shape)
    offsets = moments[:, 1].reshape(points.shape) / strengths

    rays = lens.rays((points + to_white * offsets).view(np.float64)).reshape(*points.shape, 3)
    ends = (_ENDS * strengths[:, :, None]) @ rays
    planes = cross(ends[:, :, 0], ends[:, :, 1])
    refined = cross(planes, planes.take(_PREVIOUS, axis=1))
    refined /= np.sqrt((refined * refined).sum(axis=2, keepdims=True))
    return refined, [max(map(abs, sums)) < SETTLED * len(_ALONG) for sums in offsets.sum(axis=2).tolist()]


def cross(a: Floats, b: Floats) -> Floats:
    """As np.cross on (tags, 4, 3) arrays, at a fifth of its cost."""
    return (a[..., None] * b[..., None, :]).reshape(-1, 4, 9) @ _CROSS
