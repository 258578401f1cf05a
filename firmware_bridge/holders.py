"""Who else uses a serial port. Only Linux tells; elsewhere the answer is nobody."""

import os
from contextlib import suppress
from pathlib import Path


def holders(port: str) -> list[str]:
    """Other processes that have `port` open, as "name (pid N)", among those that this user may inspect."""
    try:
        device = os.path.realpath(port)
    except OSError:  # its symlink went as it was read, which is usual just after an unplug
        return []
    found = []
    for process in Path("/proc").glob("[0-9]*"):
        # A process may end, or belong to another user, at any point in this.
        with suppress(OSError):
            files = {os.path.realpath(link) for link in (process / "fd").iterdir() if _is_device(link)}
            # Whoever made a pseudo-terminal holds both of its ends, and is the board rather than a rival.
            is_board = device.startswith("/dev/pts/") and any(file.endswith("/ptmx") for file in files)
            if device in files and not is_board and int(process.name) != os.getpid():
                found.append(f"{(process / 'comm').read_text().strip()} (pid {process.name})")
    return found


def is_kernel_console(port: str, active: Path = Path("/sys/class/tty/console/active")) -> bool:
    """Whether the kernel prints to `port`, in which case systemd also offers a login there."""
    try:
        return Path(os.path.realpath(port)).name in active.read_text().split()
    except OSError:
        return False


def _is_device(link: Path) -> bool:
    try:
        return str(link.readlink()).startswith("/dev/")
    except OSError:
        return False
