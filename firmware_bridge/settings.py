"""The ring file's [drive] and [motors] tables."""

from typing import Annotated, Literal

from msgspec import Meta, Struct


class Drive(Struct, frozen=True):
    kind: Literal["differential", "mecanum"] = "differential"
    radius_m: Annotated[float, Meta(ge=0.01, le=2)] = 0.12
    track_m: Annotated[float, Meta(ge=0.02, le=2)] = 0.172
    max_speed_mps: Annotated[float, Meta(gt=0, le=3)] = 0.25
    max_turn_dps: Annotated[float, Meta(ge=7, le=720)] = 90.0
    max_accel_mps2: Annotated[float, Meta(ge=0.05, le=20)] = 0.6
    # From a command to the wheels following it: the time constant that the controller allows for.
    lag_s: Annotated[float, Meta(ge=0, le=2)] = 0.1
    # How far the wheels really go for each metre that the board believes.
    wheel_scale: Annotated[float, Meta(ge=0.2, le=5)] = 1.0
    wheel_radius_m: Annotated[float, Meta(ge=0.005, le=0.5)] | None = None
    counts_per_turn: Annotated[float, Meta(ge=1, le=1e7)] | None = None


class MotorSettings(Struct, frozen=True):
    protocol: Literal["waveshare", "ringform", "roboclaw", "ros_arduino_bridge", "yahboom"] = "waveshare"
    port: Annotated[str, Meta(min_length=1)] = "/dev/ttyAMA0"


def settings_problem(drive: Drive, motors: MotorSettings) -> str:
    """What stops these two tables from working together, and the fix; empty if nothing does."""
    if motors.protocol in ("roboclaw", "ros_arduino_bridge") and None in (
        drive.wheel_radius_m,
        drive.counts_per_turn,
    ):
        return (
            f'motors.protocol "{motors.protocol}" speaks in encoder counts. '
            "Set drive.wheel_radius_m and drive.counts_per_turn."
        )
    return ""
