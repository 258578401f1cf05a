"""A quick first look at a crop of the search, so that the detector sees only what might be a tag.

The detector fits a square to the outline of every blob, and that is most of its time. A tag is a dark blob
of about the right size, busy inside both across and down, with a boxy outline. Few other things are.
"""

from collections.abc import Sequence

import cv2
import numpy as np

from onboard.cameras.camera import Image
from onboard.vision.detector import EDGE_PX, Detection
from onboard.vision.windows import Crop

# A pixel is dark if it is nearer to the darkest within this patch than to the lightest. So small a patch
# finds a dim tag's edge although something bright lies just beyond its white border.
_PATCH = np.ones((3, 3), np.uint8)
# Of a blob, in decimated pixels. A crop seeks tags of 12 to 40, but they may be turned or stretched.
NARROWEST, SHORTEST, LONGEST = 5, 8, 60
# A closed ring has as many pixels as the edge of its box, however it is turned, and a code adds more.
MIN_RINGS = 1.1
# Swings between black and white in a line through the inside of the box, on average. The plainest tag36h11
# codes have about two when sharp, and half that when small and blurred.
MIN_SWINGS = 1.0
# The share that an outline fills of the least rectangle round it, and of its convex hull. A tag's is
# usually over 0.9 of both; a small one that stands on a corner is ragged.
MIN_BOXY, MIN_CONVEX = 0.68, 0.82
# Showing the detector one blob costs as much as this many pixels of the whole crop.
BLOB_WORK = 2000


def sift(image: Image, crop: Crop, contrast: int, known: Sequence[Detection]) -> list[Crop]:
    """The parts of `crop` that may hold a tag36h11 tag other than those known; or all of it, if many do."""
    step = crop.decimate
    width, height = (crop.right - crop.left) // step, (crop.bottom - crop.top) // step
    if min(width, height) < SHORTEST:
        return []
    part = image[crop.top : crop.top + height * step, crop.left : crop.left + width * step]
    grey = np.asarray(cv2.resize(part, (width, height), interpolation=cv2.INTER_NEAREST), np.uint8)
    below, above = cv2.dilate(grey, _PATCH) - grey, grey - cv2.erode(grey, _PATCH)
    dark = ((below > above) & (below > contrast // 2)).view(np.uint8)
    _, labels, blobs, _ = cv2.connectedComponentsWithStats(dark, connectivity=4)
    large = (blobs[1:, cv2.CC_STAT_AREA] >= 4 * SHORTEST).nonzero()[0] + 1

    parts = []
    for label, (x, y, across, down, area) in zip(large.tolist(), blobs[large].tolist(), strict=True):
        side = max(across, down)
        if not (
            min(across, down) >= NARROWEST
            and SHORTEST <= side <= LONGEST
            and area >= MIN_RINGS * 2 * (across + down)
            and 0 < x < width - across
            and 0 < y < height - down
        ):
            continue
        box = np.s_[y : y + down, x : x + across]
        black, white, _, _ = cv2.minMaxLoc(grey[box])
        if not _busy(grey[box], max(white - black, contrast)):
            continue
        left, top, side_px = crop.left + x * step, crop.top + y * step, side * step
        right, bottom = left + across * step, top + down * step
        centre = complex(left + right, top + bottom) / 2
        if any(abs(tag.centre - centre) < tag.size_px / 5 and side_px < 1.5 * tag.size_px for tag in known):
            continue
        if _boxy((labels[box] == label).view(np.uint8)):
            margin = EDGE_PX + 2 * step + side_px // 8
            edges = left - margin, top - margin, right + margin, bottom + margin
            parts.append(Crop(*edges, decimate=max(1, min(step, side_px // 16)), white=int(white)))
            if len(parts) * BLOB_WORK > max(crop.work, 2 * BLOB_WORK):
                return [crop]
    return parts


def _busy(box: Image, swing: float) -> bool:
    inside = box[1:-1, 1:-1]
    down, across = inside.shape
    return bool(
        cv2.norm(inside[1:], inside[:-1], cv2.NORM_L1) >= MIN_SWINGS * swing * across
        and cv2.norm(inside[:, 1:], inside[:, :-1], cv2.NORM_L1) >= MIN_SWINGS * swing * down
    )


def _boxy(blob: Image) -> bool:
    outline = cv2.findContours(blob, cv2.RETR_EXTERNAL, cv2.CHAIN_APPROX_SIMPLE)[0][0]
    area = cv2.contourArea(outline)
    _, (length, breadth), _ = cv2.minAreaRect(outline)
    return area >= MIN_BOXY * length * breadth and area >= MIN_CONVEX * cv2.contourArea(
        cv2.convexHull(outline)
    )
