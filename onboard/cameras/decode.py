"""From the bytes of an image, in any format, depth or colour, to 8-bit grey."""

import os
from typing import Any

import cv2
import numpy as np
from numpy.typing import NDArray

from onboard.cameras import headers, jpeg
from onboard.cameras.camera import Image

# The largest lens that a ring file can state. It also holds a phone's 64-megapixel photograph.
MAX_PIXELS = 8192 * 8192

# We name the file and the cause ourselves; OpenCV and FFmpeg would add their own lines to each message.
os.environ.setdefault("OPENCV_FFMPEG_LOGLEVEL", "-8")
if "OPENCV_LOG_LEVEL" not in os.environ:
    getattr(cv2.utils, "logging", cv2).setLogLevel(0)


class Undecodable(Exception):
    """Why these bytes give no image, and the fix."""


def check_size(width: int, height: int) -> None:
    if width * height > MAX_PIXELS:
        raise Undecodable(
            f"{width}x{height} pixels is over the limit of {MAX_PIXELS / 1e6:.0f} megapixels. "
            "Use the size that the robot's camera runs at."
        )


def decode_grey(data: bytes) -> Image:
    """The pixels as stored: an orientation tag is ignored, since a lens belongs to the sensor's own rows."""
    if not headers.is_image(data[: headers.SIGNATURE_BYTES]):
        raise Undecodable("this is not an image that OpenCV reads. Use PNG, JPEG, PGM or TIFF.")
    damaged = Undecodable("the image is damaged or cut short. Copy or capture it again.")
    size = headers.stated_size(data)
    if size is None:
        raise damaged
    check_size(*size)
    if headers.TIFF.match(data):
        data = headers.without_tiff_orientation(data)
    # A JPEG holds its grey plane ready made. IMREAD_UNCHANGED ignores the orientation too.
    is_jpeg = data.startswith(jpeg.START)
    flags = cv2.IMREAD_GRAYSCALE | cv2.IMREAD_IGNORE_ORIENTATION if is_jpeg else cv2.IMREAD_UNCHANGED
    try:
        pixels = cv2.imdecode(np.frombuffer(data, np.uint8), flags)
        if pixels is None or pixels.size == 0:
            raise damaged
        return to_grey(pixels)
    except (cv2.error, MemoryError) as error:
        if isinstance(error, cv2.error) and error.code != cv2.Error.StsNoMem:
            raise damaged from error
        raise Undecodable(
            f"{size[0]}x{size[1]} pixels at this depth do not fit in memory. Save it as 8-bit grey."
        ) from error


def to_grey(pixels: NDArray[Any]) -> Image:
    """Grey, BGR, or either with alpha, at any depth."""
    planes = pixels.reshape(*pixels.shape[:2], -1)
    has_alpha = planes.shape[2] in (2, 4)
    colour = _to_8_bits(planes[..., :-1] if has_alpha else planes)
    grey = cv2.cvtColor(colour, cv2.COLOR_BGR2GRAY) if colour.shape[2] == 3 else colour[..., 0]
    # A clear background stands for paper. Alpha that is zero everywhere is only padding.
    if has_alpha and planes[..., -1].any():
        grey = np.where(planes[..., -1] == 0, 255, grey)
    return np.ascontiguousarray(grey, dtype=np.uint8)


def _to_8_bits(pixels: NDArray[Any]) -> Image:
    if pixels.dtype == np.uint8:
        return pixels
    if pixels.dtype.kind == "f":
        pixels = np.nan_to_num(pixels, posinf=0, neginf=0).clip(0)
        top = float(pixels.max())
        # White is 1.0 by custom, with highlights a little over; or else 255, or more.
        white = 1.0 if top <= 2 else max(top, 255.0)
        return np.asarray((pixels * (255 / white)).clip(0, 255).round(), dtype=np.uint8)
    # Cameras put 10, 12 or 14 bits in a 16-bit file, which would otherwise come out nearly black.
    bits = max(8, int(pixels.max()).bit_length())
    pixels = pixels if pixels.dtype.kind == "u" else pixels.clip(0)
    narrow = np.empty(pixels.shape, np.uint8)  # written straight into, since a wide copy can take 400 MB
    np.right_shift(pixels, bits + bits % 2 - 8, out=narrow, casting="unsafe")
    return narrow
