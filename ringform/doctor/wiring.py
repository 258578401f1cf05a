"""The way to the wheels: port, console and the board's answer. Only stops are ever sent."""

import os
from collections.abc import Iterator
from contextlib import closing
from pathlib import Path

from firmware_bridge.holders import is_kernel_console
from firmware_bridge.link import probe
from firmware_bridge.motors import MotorError
from firmware_bridge.port import Port
from firmware_bridge.strangers import CONSOLE
from onboard.ring.ring import Robot
from ringform.card import paths
from ringform.doctor.finding import Finding, Result
from ringform.doctor.machine import is_running

PI5_DEBUG_UART = "ttyAMA10"


def check_wiring(robot: Robot, root: Path) -> Iterator[Finding]:
    port = robot.motors.port
    device = Path(os.path.realpath(port)).name
    if is_kernel_console(port, root / "sys/class/tty/console/active"):
        way = Finding("console", Result.FAIL, f"{port}: {CONSOLE}")
    elif is_running(getty := f"serial-getty@{device}.service"):
        fix = f"Run `sudo systemctl mask --now {getty}`."
        way = Finding("console", Result.FAIL, f"{port}: a login prompt is on this port. {fix}")
    else:
        yield Finding("console", Result.OK, f"no console on {port}.")
        way = _check_port(robot, device)
    yield way
    if way.result is Result.FAIL:
        yield Finding("motors", Result.SKIP, "needs the port.")
    else:
        yield _check_board(robot)


def _check_port(robot: Robot, device: str) -> Finding:
    port = robot.motors.port
    if device == PI5_DEBUG_UART:
        message = f'{port} is the Pi 5\'s debug connector. For the header, set motors.port = "/dev/ttyAMA0".'
        return Finding("port", Result.WARN, message)
    try:
        with closing(Port(robot.motors)):
            return Finding("port", Result.OK, f"{port} opens.")
    except MotorError as error:
        message = str(error)
        if device == "ttyAMA0" and not Path(port).exists():
            message += (
                f" On a Pi, `ringform card` turns this UART on in {paths.MOUNT}/config.txt; then reboot."
            )
        return Finding("port", Result.FAIL, message)


def _check_board(robot: Robot) -> Finding:
    try:
        status = probe(robot.drive, robot.motors)
    except MotorError as error:
        return Finding("motors", Result.FAIL, str(error))
    feedback = status.feedback
    if feedback.problem:
        return Finding("motors", Result.FAIL, feedback.problem)
    if not status.identity:
        fix = "Check the board's power, that TX and RX are crossed, and motors.protocol."
        return Finding("motors", Result.FAIL, f"the board does not answer. {fix}")
    battery = "" if feedback.battery_v is None else f"; battery {feedback.battery_v:.1f} V"
    message = f"{status.identity} answers{battery}. {feedback.warning}".strip()
    return Finding("motors", Result.WARN if feedback.warning else Result.OK, message)
