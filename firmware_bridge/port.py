"""A serial port that never blocks for long, and whose every failure is a MotorError that names the cause."""

import errno
import io
import select
import socket
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import serial

from firmware_bridge.holders import holders, is_kernel_console
from firmware_bridge.motors import MotorError
from firmware_bridge.protocols import baud_of
from firmware_bridge.settings import MotorSettings
from firmware_bridge.strangers import CONSOLE

if sys.platform == "win32":
    FAILURES: tuple[type[Exception], ...] = (OSError, ValueError)
else:
    import termios

    FAILURES = (OSError, ValueError, termios.error)  # the last is not an OSError

WRITE_TIMEOUT_S = 0.1  # None can block for ever, and 0 spins
POLL_S = 0.005  # for ports that cannot be waited on, as on Windows


class PortBusy(MotorError):
    """Another process has locked the port."""


class Port:
    def __init__(self, motors: MotorSettings, exclusive: bool = True) -> None:
        self.name = motors.port
        self.is_network = "://" in self.name
        if is_kernel_console(self.name):
            raise MotorError(f"{self.name}: {CONSOLE}")
        try:
            self._serial = serial.serial_for_url(
                self.name,
                baud_of(motors),
                timeout=0,
                write_timeout=WRITE_TIMEOUT_S,
                exclusive=exclusive or None,
            )
        except FAILURES as error:
            raise self._why_not(error) from error
        self._device = self._find_device()
        try:
            self._descriptor: int | None = self._serial.fileno()
        except io.UnsupportedOperation:
            self._descriptor = None
        if self.is_network and self._descriptor is not None:
            # Or TCP holds each small frame back until the one before is acknowledged.
            with socket.fromfd(self._descriptor, socket.AF_INET, socket.SOCK_STREAM) as twin:
                twin.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)

    def wait(self, timeout_s: float, bell: socket.socket) -> None:
        """Sleep until bytes arrive, `bell` is readable or the time is up."""
        with self._in_use():
            if self._descriptor is None:
                select.select([bell], [], [], min(timeout_s, POLL_S))
            else:
                select.select([bell.fileno(), self._descriptor], [], [], timeout_s)

    def read(self) -> bytes:
        with self._in_use():
            return self._serial.read(4096)

    def write(self, frame: bytes) -> None:
        with self._in_use():
            self._serial.write(frame)

    def check_plugged(self) -> None:
        """A name can move to a new device while the old one stays open and quiet."""
        if self._find_device() != self._device:
            raise MotorError(f"{self.name}: the port was unplugged. Check the cable.")

    def discard_unsent(self) -> None:
        """Commands that are stuck in the driver would be obeyed late, and would hold up closing."""
        with suppress(*FAILURES):  # a port that is gone has nothing to discard
            self._serial.reset_output_buffer()

    def close(self) -> None:
        with suppress(*FAILURES):  # a port that is gone is as closed as it can be
            self._serial.close()

    @contextmanager
    def _in_use(self) -> Iterator[None]:
        try:
            yield
        except serial.SerialTimeoutException as error:
            raise MotorError(
                f"{self.name}: the port takes no more bytes. Check the board and cable."
            ) from error
        except FAILURES as error:
            # Two readers on one port look the same from here as an unplugged one.
            rivals = ", ".join(holders(self.name))
            fix = f"Stop {rivals}, which also has it open." if rivals else "Check the cable."
            raise MotorError(f"{self.name}: the port was unplugged or disconnected. {fix}") from error

    def _find_device(self) -> tuple[int, int] | None:
        if self.is_network or sys.platform == "win32":
            return None
        try:
            found = Path(self.name).stat()
        except OSError:
            return None
        return found.st_rdev, found.st_ino

    def _why_not(self, error: Exception) -> MotorError:
        cause = error.__context__ or error
        code = getattr(error, "errno", None) or next(iter(cause.args), None)
        if self.is_network:
            return MotorError(
                f"{self.name}: cannot connect ({cause}). Check the address, and that it is served."
            )
        if code in (errno.EAGAIN, errno.EBUSY):
            rivals = ", ".join(holders(self.name)) or "it"
            return PortBusy(
                f"{self.name}: the port is in use by another process. "
                f"Stop {rivals} first; on a robot, `sudo systemctl stop ringform`."
            )
        if code in (errno.EACCES, errno.EPERM):
            why = "permission denied. Run `sudo usermod -aG dialout $USER`, and log in again."
        elif code in (errno.ENOENT, errno.ENODEV, errno.ENXIO):
            why = f"no such port. Plug the board in, or correct motors.port. {_ports_present()}"
        elif code in (errno.ENOTTY, errno.EISDIR):
            why = f"not a serial port. Correct motors.port. {_ports_present()}"
        else:
            why = f"cannot be opened ({cause}). Check motors.port and motors.baud."
        return MotorError(f"{self.name}: {why}".strip())


def _ports_present() -> str:
    patterns = ("serial/by-id/*", "ttyUSB*", "ttyACM*", "ttyAMA*", "cu.usb*")
    ports = [str(path) for pattern in patterns for path in sorted(Path("/dev").glob(pattern))]
    return f"This machine has {', '.join(ports)}." if ports else ""
