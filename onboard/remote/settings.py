"""The ring file's [fleet] table."""

from typing import Annotated

from msgspec import Meta, Struct


class FleetSettings(Struct, frozen=True):
    port: Annotated[int, Meta(ge=1, le=65535)] = 8642
