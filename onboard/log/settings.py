"""The ring file's [log] table."""

from typing import Annotated

from msgspec import Meta, Struct


class LogSettings(Struct, frozen=True):
    frames: bool = False  # also keep the cameras' frames, losslessly, as far as the disk keeps up
    max_mb: Annotated[float, Meta(ge=1, le=1e6)] = 1000.0  # past this, a robot's oldest logs are deleted
