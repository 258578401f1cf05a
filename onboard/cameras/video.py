"""Video files."""

import os
import re
from collections.abc import Callable, Generator
from pathlib import Path

import cv2

from onboard.cameras import jpeg
from onboard.cameras.camera import Image
from onboard.cameras.decode import Undecodable, check_size, to_grey
from onboard.errors import BadInput

# FFmpeg would also draw a text file as a video and follow a playlist, so it is given only these.
_CONTAINERS = re.compile(
    rb"""....(ftyp(?!hei|hev|mif1|avi[fs])|moov|mdat|wide|free|skip)  # MP4 and QuickTime, but no photograph
    | RIFF....AVI | \x1a\x45\xdf\xa3 | FLV\x01 | OggS | YUV4MPEG2 | \x30\x26\xb2\x75
    | (....)?G[\x40-\x5f][\x00-\x1f]  # MPEG transport stream
    | \0\0\0?\x01  # MPEG program stream, and bare H.264 as rpicam-vid writes it
    """,
    re.DOTALL | re.VERBOSE,
)
# Some containers only estimate their length. With less than this share of it, frames are really missing.
WHOLE_SHARE = 0.9


def is_video(path: Path, head: bytes) -> bool:
    if head.startswith(jpeg.START):
        return path.suffix.lower() in (".mjpeg", ".mjpg")
    return bool(_CONTAINERS.match(head))


class Video:
    def __init__(self, path: Path) -> None:
        self._path = path
        with path.open("rb") as file:
            # OpenCV crashes on a name that is not valid UTF-8, and FFmpeg reads "%d" as a pattern.
            name = f"/dev/fd/{file.fileno()}" if os.name == "posix" else str(path)
            self._capture = cv2.VideoCapture(name, cv2.CAP_FFMPEG)
        self._capture.set(cv2.CAP_PROP_ORIENTATION_AUTO, 0)
        self.rate_hz = self._capture.get(cv2.CAP_PROP_FPS)
        try:
            check_size(
                int(self._capture.get(cv2.CAP_PROP_FRAME_WIDTH)),
                int(self._capture.get(cv2.CAP_PROP_FRAME_HEIGHT)),
            )
        except Undecodable as error:
            raise BadInput(f"{path}: {error}") from error
        if not self._capture.grab():
            raise BadInput(
                f"{path}: the video has no frame that OpenCV can decode: it is cut short, or in a rare "
                "codec. Record it again, or convert it to H.264 or MJPEG."
            )

    def images(self, warn: Callable[[str], None]) -> Generator[Image, None, None]:
        """Every frame, once. A video that is cut short ends at its last good frame, with a warning."""
        count, stated = 0, self._capture.get(cv2.CAP_PROP_FRAME_COUNT)
        try:
            found, pixels = self._capture.retrieve()
            while found:
                count += 1
                yield to_grey(pixels)
                found, pixels = self._capture.read()
        finally:
            self._capture.release()
        if count + 1 < WHOLE_SHARE * stated:
            warn(f"{self._path}: only {count} of about {stated:.0f} frames could be read. Is it cut short?")
