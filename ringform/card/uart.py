"""Giving the header's UART to the motor controller: config.txt and cmdline.txt."""

import re

from ringform.card.marked import block, without_block

# ttyAMA10 is the Pi 5's own debug connector, where a console disturbs nobody.
_HEADER_CONSOLE = re.compile(r"(?<!\S)(console|kgdboc)=(serial0|ttyAMA0|ttyS0)(,\S*)?(\s+|$)")


def with_uart(config: str) -> str:
    """Last in the file, since later lines win."""
    own = without_block(config)
    lines = ["[all]", "[pi4]", "enable_uart=1"]
    # Either overlay takes the good UART from Bluetooth. The mini UART's speed follows the GPU's clock.
    if not re.search(r"^\s*dtoverlay=(pi3-)?miniuart-bt\b", own, re.MULTILINE):
        lines.append("dtoverlay=disable-bt")
    # On a Pi 5, enable_uart=1 would send the kernel's messages to the header.
    lines += ["[pi5]", "dtparam=uart0=on", "[all]"]
    ended = own if own.endswith("\n") or not own else f"{own}\n"
    return ended + block("the header's UART is /dev/ttyAMA0", lines)


def without_console(cmdline: str) -> str:
    """Or boot text and a login prompt would reach the motor controller."""
    return _HEADER_CONSOLE.sub("", cmdline).strip()
