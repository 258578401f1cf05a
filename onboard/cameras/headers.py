"""What an image file says of itself, read without decoding it: a small file can unpack to gigabytes."""

import re
import struct
from collections.abc import Callable, Iterator

from onboard.cameras import jpeg

Size = tuple[int, int]

SIGNATURE_BYTES = 64
TIFF = re.compile(rb"II[*+]\0|MM\0[*+]")
_NUMBER = rb"(?:\s|#[^\r\n]*+)++(\d{1,10}+)"
_NETPBM = re.compile(rb"P." + 2 * _NUMBER + rb"(?!\d)")
PGM_OF_BYTES = re.compile(rb"P5" + 2 * _NUMBER + rb"\s+255\s")
_TIFF_WIDTH, _TIFF_HEIGHT, _TIFF_ORIENTATION = 256, 257, 274


def is_image(head: bytes) -> bool:
    """Whether a file that starts with these bytes is in a format that OpenCV reads."""
    return any(re.match(signature, head, re.DOTALL) for signature in _FORMATS)


def stated_size(data: bytes) -> Size | None:
    """Width and height; None if this is no image, or is plainly damaged or cut short."""
    for signature, read_size in _FORMATS.items():
        if re.match(signature, data, re.DOTALL):
            try:
                return read_size(data)
            except (struct.error, LookupError, ValueError, OverflowError):
                return None
    return None


def without_tiff_orientation(data: bytes) -> bytes:
    """OpenCV can be told to ignore the orientation tag of every format but this one."""
    for tag, layout, at in _tiff_fields(data):
        if tag == _TIFF_ORIENTATION:
            return data[:at] + struct.pack(layout, 1) + data[at + struct.calcsize(layout) :]
    return data


def _pair(layout: str, data: bytes, at: int) -> Size:
    first, second = struct.unpack_from(layout, data, at)
    return abs(first), abs(second)


def _jpeg(data: bytes) -> Size | None:
    walk = jpeg.Walk()
    walk.advance(data)
    return walk.size if walk.whole else None


def _png(data: bytes) -> Size | None:
    return _pair(">II", data, 16) if data.rfind(b"IEND\xaeB`\x82") > 0 else None


def _bmp(data: bytes) -> Size:
    return _pair("<HH" if data[14] == 12 else "<ii", data, 18)


def _webp(data: bytes) -> Size:
    if data[12:16] == b"VP8X":
        return int.from_bytes(data[24:27], "little") + 1, int.from_bytes(data[27:30], "little") + 1
    if data[12:16] == b"VP8L":
        bits = int.from_bytes(data[21:25], "little")
        return (bits & 0x3FFF) + 1, (bits >> 14 & 0x3FFF) + 1
    width, height = _pair("<HH", data, 26)
    return width & 0x3FFF, height & 0x3FFF


def _netpbm(data: bytes) -> Size | None:
    found = _NETPBM.match(data)
    return (int(found[1]), int(found[2])) if found else None


def _pam(data: bytes) -> Size:
    fields = dict(re.findall(rb"(?m)^\s*(WIDTH|HEIGHT)\s+(\d+)", data[:4096].partition(b"ENDHDR")[0]))
    return int(fields[b"WIDTH"]), int(fields[b"HEIGHT"])


def _radiance(data: bytes) -> Size:
    height, width = re.findall(rb"\n-Y +(\d+) +\+X +(\d+)", data[:65536])[0]
    return int(width), int(height)


def _jpeg_2000(data: bytes) -> Size:
    return _pair(">II", data, data.index(b"\xff\x4f\xff\x51") + 8)


def _avif(data: bytes) -> Size:
    # A thumbnail and each tile state a size too.
    sizes = (_pair(">II", data, box.end()) for box in re.finditer(rb"ispe\0\0\0\0", data[:65536]))
    return max(sizes, key=lambda size: size[0] * size[1])


def _tiff_fields(data: bytes) -> Iterator[tuple[int, str, int]]:
    """The first page's whole-number fields: tag, the value's struct layout, and where the value is."""
    order = "<" if data.startswith(b"II") else ">"
    big = b"+" in data[2:4]
    count_layout, word_layout = (order + "Q", order + "Q") if big else (order + "H", order + "I")
    word = struct.calcsize(word_layout)
    (page,) = struct.unpack_from(word_layout, data, word)
    (count,) = struct.unpack_from(count_layout, data, page)
    for index in range(min(count, 4096)):
        at = page + struct.calcsize(count_layout) + index * (4 + 2 * word)
        tag, kind = struct.unpack_from(order + "HH", data, at)
        if letter := {3: "H", 4: "I", 16: "Q"}.get(kind):
            yield tag, order + letter, at + 4 + word


def _tiff(data: bytes) -> Size:
    values: dict[int, int] = {}
    for tag, layout, at in _tiff_fields(data):
        values.setdefault(tag, struct.unpack_from(layout, data, at)[0])
    return values[_TIFF_WIDTH], values[_TIFF_HEIGHT]


_FORMATS: dict[bytes, Callable[[bytes], Size | None]] = {
    jpeg.START: _jpeg,
    rb"\x89PNG\r\n\x1a\n": _png,
    rb"P[1-6Ff]\s+[\d#]": _netpbm,
    rb"P7\s": _pam,
    rb"BM.{12}[\x0c-\x7c]\0\0\0": _bmp,
    TIFF.pattern: _tiff,
    rb"RIFF....WEBP": _webp,
    rb"GIF8[79]a": lambda data: _pair("<HH", data, 6),
    rb"\0\0\0\x0cjP  |\xff\x4f\xff\x51": _jpeg_2000,
    rb"....ftypavi[fs]": _avif,
    rb"\x59\xa6\x6a\x95": lambda data: _pair(">II", data, 4),  # Sun raster
    rb"#\?(RADIANCE|RGBE)": _radiance,
}
