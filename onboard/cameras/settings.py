"""The ring file's [[cameras]] tables."""

from typing import Annotated, Literal

from msgspec import Meta, Struct

Side = Annotated[int, Meta(ge=64, le=8192)]
Offset = Annotated[float, Meta(ge=-3, le=3)]
Turn = Annotated[float, Meta(ge=-360, le=360)]


class NominalLens(Struct, frozen=True):
    """An ideal lens. `fov_deg` spans the image's width."""

    model: Literal["fisheye", "pinhole"] = "fisheye"
    fov_deg: Annotated[float, Meta(ge=10, le=360)] = 140.0
    size: tuple[Side, Side] = (1280, 720)


class CameraSettings(Struct, frozen=True):
    source: Annotated[str, Meta(min_length=1)] = "picamera:0"
    lens: NominalLens | Annotated[str, Meta(min_length=1)] = NominalLens()
    position_m: tuple[Offset, Offset, Offset] = (0.06, 0.0, 0.12)
    rpy_deg: tuple[Turn, Turn, Turn] = (0.0, 0.0, 0.0)
    rate_hz: Annotated[float, Meta(ge=1, le=240)] = 30.0  # asked of a device; the pace of a folder of images
    # The rest is for "picamera:" sources.
    # Turning at 90 degrees a second smears an edge by 0.36 degrees in 4 ms. Zero is automatic.
    exposure_s: Annotated[float, Meta(ge=0, le=0.1)] = 0.004
    # Left out, these two follow the lens file; failing that, focus is at 1 m and the mode has the full view.
    focus_dioptres: Annotated[float, Meta(ge=0, le=32)] | None = None
    sensor_mode: tuple[Side, Side] | None = None
