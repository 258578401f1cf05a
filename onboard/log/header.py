"""All that replay needs besides the ticks. Every file of a log begins with it."""

import dataclasses
import platform
import secrets
from importlib.metadata import version
from pathlib import Path

import msgspec
from msgspec import Struct, structs

from onboard.cameras.urls import without_password, without_passwords
from onboard.lens.model import Lens
from onboard.ring.ring import Ring, Robot

# Rises only when older readers would misread a file. New channels and fields do not need it to.
FORMAT = 1
HEADER_NAME = "ringform"


class Header(Struct, frozen=True):
    """The metadata record that opens each file. MCAP stores every value as text."""

    format: int
    version: str
    platform: str
    robot: int
    run: str  # random, and the same in every file of one process
    ring_name: str
    ring: str  # the file's text
    settings: str  # JSON: this robot's tables as they were in force, defaults and overrides included
    lenses: str  # JSON, one for each camera


def header_of(ring: Ring, robot: Robot, lenses: tuple[Lens, ...]) -> Header:
    # Logs get passed round, and a camera's URL may hold its password.
    cameras = tuple(structs.replace(each, source=without_password(each.source)) for each in robot.cameras)
    settings = dataclasses.replace(robot, folder=Path(), cameras=cameras)
    return Header(
        format=FORMAT,
        version=version("ringform"),
        platform=this_platform(),
        robot=robot.number,
        run=secrets.token_hex(8),
        ring_name=ring.path.name.encode(errors="replace").decode(),
        ring=without_passwords(ring.text),
        settings=msgspec.json.encode(settings, enc_hook=str).decode(),
        lenses=msgspec.json.encode(lenses).decode(),
    )


def this_platform() -> str:
    """What decides the last bit of a sine."""
    return " ".join((platform.system(), platform.machine(), *platform.libc_ver(), platform.python_version()))
