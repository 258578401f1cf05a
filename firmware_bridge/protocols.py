"""The protocols that `motors.protocol` can name, and what each can drive."""

from firmware_bridge.codecs.codec import Codec
from firmware_bridge.codecs.ringform import Ringform
from firmware_bridge.codecs.roboclaw import RoboClaw
from firmware_bridge.codecs.ros_arduino_bridge import RosArduinoBridge
from firmware_bridge.codecs.waveshare import Waveshare
from firmware_bridge.codecs.yahboom import Yahboom
from firmware_bridge.settings import Drive, MotorSettings, settings_problem

CODECS: dict[str, type[Codec]] = {
    "waveshare": Waveshare,
    "ringform": Ringform,
    "roboclaw": RoboClaw,
    "ros_arduino_bridge": RosArduinoBridge,
    "yahboom": Yahboom,
}


def baud_of(motors: MotorSettings) -> int:
    return motors.baud or CODECS[motors.protocol].traits.baud


def driving_problem(drive: Drive, motors: MotorSettings) -> str:
    """What stops these settings from driving a real board, and the fix; empty if nothing does."""
    traits = CODECS[motors.protocol].traits
    protocol = f'motors.protocol "{motors.protocol}"'
    if drive.kind == "mecanum" and not traits.sideways:
        able = " or ".join(f'"{name}"' for name, codec in CODECS.items() if codec.traits.sideways)
        return f'{protocol} cannot go sideways. Use {able}, or set drive.kind = "differential".'
    if traits.needs_counts and None in (drive.wheel_radius_m, drive.counts_per_turn):
        return f"{protocol} speaks in encoder counts. Set drive.wheel_radius_m and drive.counts_per_turn."
    if traits.runs_on_s is None and not motors.allow_no_timeout:
        return (
            f"{protocol} has no command timeout: if the Pi dies or the cable comes out, the robot drives on. "
            "To accept that, set motors.allow_no_timeout = true."
        )
    return settings_problem(drive, motors)
