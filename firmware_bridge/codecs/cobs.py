"""The `ringform` protocol's framing: a message and its CRC-32, COBS-encoded between two zero bytes."""

from zlib import crc32

from firmware_bridge.codecs.codec import Splitter

MAX_ENCODED_BYTES = 32  # as in the firmware. It is far below 254, so COBS's long block never occurs
CRC_BYTES = 4


def wrap(message: bytes) -> bytes:
    """The leading zero ends whatever half frame came before, so that this one is not lost with it."""
    blocks = (message + crc32(message).to_bytes(CRC_BYTES, "little")).split(b"\0")
    return b"\0" + b"".join(bytes([len(block) + 1]) + block for block in blocks) + b"\0"


class Unwrapper:
    def __init__(self) -> None:
        self._pieces = Splitter(b"\0", limit=MAX_ENCODED_BYTES + 1)

    def feed(self, data: bytes) -> list[bytes]:
        """The sound messages that `data` completes."""
        return [message for piece in self._pieces.feed(data) if (message := _unwrap(piece))]


def _unwrap(piece: bytes) -> bytes:
    blocks, at = [], 0
    while at < len(piece):
        blocks.append(piece[at + 1 : at + piece[at]])
        at += piece[at]
    plain = b"\0".join(blocks)
    message, check = plain[:-CRC_BYTES], plain[-CRC_BYTES:]
    sound = at == len(piece) <= MAX_ENCODED_BYTES and crc32(message) == int.from_bytes(check, "little")
    return message if sound else b""
