"""The ring file's [log] table."""

from msgspec import Struct


class LogSettings(Struct, frozen=True):
    frames: bool = False
