"""The records of an MCAP file that may be cut short, damaged or hostile.

The mcap library parses each record. Its own readers trust the lengths in a file and give up at the first
fault, so the walk from one record to the next is ours.
"""

import io
import struct
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import IO

import zstandard
from mcap.data_stream import ReadDataStream
from mcap.exceptions import McapError
from mcap.opcode import Opcode
from mcap.records import Channel, Chunk, Message, Metadata, Schema
from mcap.writer import MCAP0_MAGIC

from onboard.errors import BadInput

# A robot's files are about 16 MB with 200,000 records, and their chunks unpack to ten times their size.
MAX_FILE_BYTES = 500_000_000
MAX_RECORD_BYTES = 64_000_000  # packed or unpacked; the largest frame that we log is a third of this
MAX_DESCRIPTION_BYTES = 8_000_000  # of header, channels and schemas; room for the largest ring file
MAX_RECORDS = 4_000_000
MAX_EXPANSION = 200

Record = Channel | Message | Metadata | Schema
_PREFIX = struct.Struct("<BQ")
_DESCRIPTIONS = (Opcode.METADATA, Opcode.CHANNEL, Opcode.SCHEMA)
_PARSE_ERRORS = (McapError, struct.error, ValueError, OverflowError, zstandard.ZstdError)


class NotALog(BadInput):
    """The file is of another kind, or its header is beyond use."""


class Records:
    """Iterate to get every record that can be trusted. Afterwards `damage` says what could not be."""

    def __init__(self, path: Path) -> None:
        if not path.is_file():
            cause = "this is not a file" if path.exists() else "there is no such file"
            raise BadInput(f"{path}: {cause}. Name a flight log (.mcap), or a folder of them.")
        self.path = path
        self.damage: list[str] = []
        self._size = path.stat().st_size
        self._records = self._unpacked = self._described = 0
        if self._size > MAX_FILE_BYTES:
            raise self._too_much(f"it is over {MAX_FILE_BYTES / 1e6:g} MB")

    def __iter__(self) -> Iterator[Record]:
        self.damage = []
        self._records = self._unpacked = self._described = 0
        opcode, bad_records = 0, 0
        with self.path.open("rb") as file:
            # A power cut may leave a new file with its length, but only zeros in it.
            if not MCAP0_MAGIC.startswith(file.read(len(MCAP0_MAGIC)).rstrip(b"\0")):
                raise NotALog(f"{self.path}: this is not an MCAP file, so not a flight log. Check the path.")
            for opcode, body in self._framed(file, self._size):
                try:
                    yield from self._chunk(body) if opcode == Opcode.CHUNK else _parsed(opcode, body)
                except _PARSE_ERRORS:
                    bad_records += 1
                if opcode == Opcode.FOOTER:
                    break
            if opcode != Opcode.FOOTER or file.read(len(MCAP0_MAGIC)) != MCAP0_MAGIC:
                self.damage.append("it was never closed, or is cut short")
        if bad_records:
            self.damage.append(f"damaged records were skipped: {bad_records}")

    def _framed(self, stream: IO[bytes], size: int) -> Iterator[tuple[int, bytes]]:
        while len(prefix := stream.read(_PREFIX.size)) == _PREFIX.size:
            opcode, length = _PREFIX.unpack(prefix)
            # After a power cut a file may end early, or in zeros, or in whatever the card held before.
            if opcode == 0 or length > size - stream.tell():
                return
            self._records += 1
            if length > MAX_RECORD_BYTES:
                raise self._too_much(f"one record is over {MAX_RECORD_BYTES / 1e6:g} MB")
            self._described += length if opcode in _DESCRIPTIONS else 0
            if self._described > MAX_DESCRIPTION_BYTES:
                raise self._too_much(f"its header and schemas are over {MAX_DESCRIPTION_BYTES / 1e6:g} MB")
            # No MCAP writer spends less than a byte on each record.
            if self._records > min(MAX_RECORDS, self._size):
                raise self._too_much(f"it holds over {self._records - 1:,} records")
            yield opcode, stream.read(length)

    def _chunk(self, body: bytes) -> Iterator[Record]:
        chunk: Chunk = Chunk.read(ReadDataStream(io.BytesIO(body)))
        data = chunk.data
        if chunk.compression == "zstd":
            # Read no more than it may hold, whatever size the chunk or the zstd frame claims.
            reader = zstandard.ZstdDecompressor().stream_reader(data)
            data = reader.read(min(chunk.uncompressed_size, MAX_RECORD_BYTES) + 1)
        elif chunk.compression == "lz4":
            raise BadInput(f"{self.path}: it was packed again with lz4. Use the robot's own file, or zstd.")
        self._unpacked += len(data)
        if len(data) > MAX_RECORD_BYTES:
            raise self._too_much(f"one chunk unpacks to over {MAX_RECORD_BYTES / 1e6:g} MB")
        if self._unpacked > MAX_RECORD_BYTES + MAX_EXPANSION * self._size:
            raise self._too_much(f"it unpacks to over {MAX_EXPANSION} times its size")
        if len(data) != chunk.uncompressed_size or chunk.uncompressed_crc not in (0, zlib.crc32(data)):
            raise ValueError("the chunk fails its checksum")
        for opcode, inner in self._framed(io.BytesIO(data), len(data)):
            yield from _parsed(opcode, inner)

    def _too_much(self, what: str) -> BadInput:
        return BadInput(f"{self.path}: {what}, far more than a robot writes. Check that it is a flight log.")


def _parsed(opcode: int, body: bytes) -> Iterator[Record]:
    stream = ReadDataStream(io.BytesIO(body))
    if opcode == Opcode.MESSAGE:
        yield Message.read(stream, len(body))
    elif opcode == Opcode.CHANNEL:
        yield Channel.read(stream)
    elif opcode == Opcode.SCHEMA:
        yield Schema.read(stream)
    elif opcode == Opcode.METADATA:
        yield Metadata.read(stream)
