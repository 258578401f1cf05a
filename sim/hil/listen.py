"""Opening the ports that robots connect to."""

import os
import socket

from onboard.errors import BadInput

LOOPBACK = "127.0.0.1"


def listen(address: str, port: int) -> socket.socket:
    """Port 0 takes any free one."""
    if address in ("", "0.0.0.0", "::"):
        raise BadInput(f"--bind {address!r} is no address that a robot can dial. Give this machine's own.")
    try:
        return socket.create_server(
            (address, port), family=socket.AF_INET6 if ":" in address else socket.AF_INET
        )
    except (OSError, OverflowError, TypeError) as error:
        code = getattr(error, "errno", None) or 0
        cause = os.strerror(code) if code > 0 else "no such address"
        raise BadInput(
            f"cannot listen on {address}, port {port}: {cause}. "
            "Give --bind an address of this machine, and --port a free port."
        ) from error


def dialled(listener: socket.socket) -> str:
    """HOST:PORT, as a robot must write it."""
    host, port = listener.getsockname()[:2]
    return f"[{host}]:{port}" if ":" in host else f"{host}:{port}"
