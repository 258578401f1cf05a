"""A camera's view as a JPEG, for aiming and focusing."""

import cv2

from onboard.cameras.camera import Image
from onboard.eyes import View
from onboard.remote.limits import MAX_SNAPSHOT_WIDTH_PX
from onboard.ring.ring import Robot
from onboard.vision.annotate import annotate

MIN_WIDTH_PX = 160
QUALITY = 80


def snapshot(view: View, robot: Robot, width_px: int) -> bytes:
    """The frame with its tags marked, at most `width_px` wide. It is never enlarged."""
    picture = annotate(view.frame.image, view.tags, robot)
    height, width = picture.shape[:2]
    scale = min(max(width_px, MIN_WIDTH_PX), MAX_SNAPSHOT_WIDTH_PX, width) / width
    small = cv2.resize(
        picture, (round(width * scale), max(1, round(height * scale))), interpolation=cv2.INTER_AREA
    )
    text = f"sharpness {sharpness(view.frame.image):.1f}"
    for colour, thickness in (((0, 0, 0), 3), ((255, 255, 255), 1)):
        cv2.putText(
            small, text, (8, len(small) - 10), cv2.FONT_HERSHEY_SIMPLEX, 0.55, colour, thickness, cv2.LINE_AA
        )
    return cv2.imencode(".jpg", small, (cv2.IMWRITE_JPEG_QUALITY, QUALITY))[1].tobytes()


def sharpness(image: Image) -> float:
    """The spread of the Laplacian. For one scene it peaks at the best focus."""
    return float(cv2.meanStdDev(cv2.Laplacian(image, cv2.CV_16S))[1].ravel()[0])
