"""One MCAP file, being written."""

import os
from contextlib import suppress
from pathlib import Path

from mcap.writer import Writer
from msgspec import Struct, structs

from onboard.log.folder import sync_folder
from onboard.log.header import HEADER_NAME, Header
from onboard.log.messages import CompressedImage, encode, schema


def nanoseconds(time_s: float) -> int:
    """MCAP's times are unsigned. They only place messages on a plot: replay uses the time inside a tick."""
    return round(time_s * 1e9) if 0 < time_s < 1e10 else 0


class LogWriter:
    """Every method may raise OSError, after which only `abandon` is of use."""

    def __init__(self, path: Path, header: Header) -> None:
        self._path, self._header = path, header
        self._file = path.open("xb")
        self._mcap = Writer(self._file)
        self._channels: dict[str, int] = {}
        self._holds_ticks = False

    @property
    def size_bytes(self) -> int:
        return self._file.tell()

    def add(self, topic: str, time_s: float, sequence: int, message: Struct) -> None:
        if not self._channels:
            self._mcap.start()
            fields = structs.asdict(self._header)
            self._mcap.add_metadata(HEADER_NAME, {key: str(value) for key, value in fields.items()})
        if topic not in self._channels:
            kind = type(message)
            name = f"{'foxglove' if kind is CompressedImage else 'ringform'}.{kind.__name__}"
            schema_id = self._mcap.register_schema(name, "jsonschema", schema(kind))
            self._channels[topic] = self._mcap.register_channel(topic, "json", schema_id)
        time_ns = nanoseconds(time_s)
        self._mcap.add_message(self._channels[topic], time_ns, encode(message), time_ns, sequence % 2**32)

    def flush(self) -> None:
        """Hand everything to the system, where it survives the death of this process."""
        self._mcap.flush()  # type: ignore[no-untyped-call]
        self._holds_ticks = True

    def sync(self) -> None:
        """Put what was flushed on the disk, where it survives a power cut."""
        os.fsync(self._file.fileno())
        sync_folder(self._path.parent)

    def close(self) -> None:
        self._mcap.finish()  # type: ignore[no-untyped-call]
        self.flush()
        self.sync()
        self._file.close()

    def abandon(self) -> None:
        """Leave the file as a power cut would. A full disk must not collect an empty file at each try."""
        with suppress(OSError):  # the fault that brought us here, again
            self._file.close()
        if not self._holds_ticks:
            with suppress(OSError):
                self._path.unlink()
