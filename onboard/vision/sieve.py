"""A quick first look at a crop of the search, so that the detector sees only what might be a tag.

The detector fits a square to the outline of every blob, and that is most of its time. A tag is a dark blob
of about the right size that is also busy inside, both across and down. Few other things are.
"""

from collections.abc import Sequence

import cv2
import numpy as np

from onboard.cameras.camera import Image
from onboard.vision.detector import EDGE_PX, Detection
from onboard.vision.windows import Crop

# A pixel is dark if it is nearer to the darkest within this patch than to the lightest, as for the detector.
_PATCH = np.ones((9, 9), np.uint8)
# Of a blob, in decimated pixels. A crop seeks tags of 12 to 24, but they may be turned or stretched.
NARROWEST, SHORTEST, LONGEST = 5, 8, 48
# The dark cells of a tag that stands on a corner fill a quarter of its box.
MIN_FILL = 0.2
# Swings between black and white in a line through the box, on average. The plainest tag36h11 codes have
# about two when sharp, and half that when small and blurred.
MIN_SWINGS = 1.1
# Showing the detector one blob costs as much as this many pixels of the whole crop.
BLOB_WORK = 2500


def sift(image: Image, crop: Crop, contrast: int, known: Sequence[Detection]) -> list[Crop]:
    """The parts of `crop` that may hold a tag36h11 tag other than those known; or all of it, if many do."""
    step = crop.decimate
    width, height = (crop.right - crop.left) // step, (crop.bottom - crop.top) // step
    if min(width, height) < SHORTEST:
        return []
    part = image[crop.top : crop.top + height * step, crop.left : crop.left + width * step]
    grey = cv2.resize(part, (width, height), interpolation=cv2.INTER_NEAREST)
    below, above = cv2.dilate(grey, _PATCH) - grey, grey - cv2.erode(grey, _PATCH)
    dark = (below > np.maximum(above, contrast // 2)).view(np.uint8)
    blobs = cv2.connectedComponentsWithStats(dark, connectivity=4)[2][1:]

    parts = []
    for x, y, across, down, area in blobs[blobs[:, cv2.CC_STAT_AREA] >= 2 * SHORTEST].tolist():
        if not (
            min(across, down) >= NARROWEST
            and SHORTEST <= max(across, down) <= LONGEST
            and area >= MIN_FILL * across * down
            and 0 < x < width - across
            and 0 < y < height - down
        ):
            continue
        box = grey[y : y + down, x : x + across]
        darkest, lightest, _, _ = cv2.minMaxLoc(box)
        least = MIN_SWINGS * max(lightest - darkest, contrast)
        if cv2.norm(box[1:], box[:-1], cv2.NORM_L1) < least * across:
            continue
        if cv2.norm(box[:, 1:], box[:, :-1], cv2.NORM_L1) < least * down:
            continue
        left, top, side_px = crop.left + x * step, crop.top + y * step, max(across, down) * step
        right, bottom = left + across * step, top + down * step
        centre = complex(left + right, top + bottom) / 2
        if not any(
            abs(tag.centre - centre) < tag.size_px / 5 and side_px < 1.5 * tag.size_px for tag in known
        ):
            margin = EDGE_PX + 2 * step + side_px // 8
            finer = max(1, min(step, side_px // 16))
            parts.append(Crop(left - margin, top - margin, right + margin, bottom + margin, finer))
            if len(parts) * BLOB_WORK > max(crop.work, 2 * BLOB_WORK):
                return [crop]
    return parts
