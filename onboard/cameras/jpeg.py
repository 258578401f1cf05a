"""Finding whole JPEG images in a run of bytes, by their own structure."""

import re
from dataclasses import dataclass

START = b"\xff\xd8\xff"

# Inside compressed data, FF 00 is a stuffed byte and FF D0..D7 is a restart. Any other code is a marker.
_MARKER = re.compile(rb"\xff[^\x00\x01\xd0-\xd7\xff]")
_START_OF_IMAGE, _END_OF_IMAGE = 0xD8, 0xD9
_START_OF_FRAME = frozenset(range(0xC0, 0xD0)) - {0xC4, 0xC8, 0xCC}

# An 8K frame at the highest quality is about 25 MB. Past this, the stream is not made of frames.
MAX_JPEG_BYTES = 32_000_000


@dataclass
class Walk:
    """A pass over one image's segments, which can go on when more bytes have come.

    Segments are stepped over by their length, so an EXIF thumbnail does not end the image early.
    """

    at: int = 2
    size: tuple[int, int] | None = None
    whole: bool = False

    def advance(self, data: bytes | bytearray) -> bool:
        """True once the image is over, at `self.at`: either whole, or cut short by the next one."""
        while found := _MARKER.search(data, self.at):
            self.at, code = found.start(), data[found.end() - 1]
            if code == _START_OF_IMAGE:
                return True
            if code == _END_OF_IMAGE:
                self.at, self.whole = found.end(), True
                return True
            head = data[found.end() : found.end() + 7]
            if len(head) < (7 if code in _START_OF_FRAME else 2):
                return False
            if code in _START_OF_FRAME and self.size is None:
                self.size = int.from_bytes(head[5:7]), int.from_bytes(head[3:5])
            self.at = found.end() + int.from_bytes(head[:2])
        self.at = max(self.at, len(data) - 1)
        return False


class Splitter:
    """Cuts an MJPEG stream into images.

    It passes over all that lies between them. Servers disagree on boundaries, line ends and
    Content-Length, and this way an image is handed on at its last byte, not at the next boundary.
    """

    def __init__(self) -> None:
        self._data = bytearray()
        self._walk: Walk | None = None

    def feed(self, chunk: bytes) -> list[bytes]:
        """The images that `chunk` completes, oldest first."""
        self._data += chunk
        images: list[bytes] = []
        while True:
            if self._walk is None:
                start = self._data.find(START)
                if start < 0:
                    del self._data[: 1 - len(START)]
                    return images
                del self._data[:start]
                self._walk = Walk()
            walk = self._walk
            over = walk.advance(self._data)
            if not over and len(self._data) <= MAX_JPEG_BYTES:
                return images
            if walk.whole and walk.size:
                images.append(bytes(self._data[: walk.at]))
            del self._data[: walk.at]
            self._walk = None
