"""First boot without cloud-init: firstrun.sh, which the kernel's command line has systemd run once."""

import re

from onboard.errors import BadInput
from ringform.card.marked import block, without_block
from ringform.card.paths import INSTALLER, MOUNT

NAME = "firstrun.sh"

# Bookworm's initramfs throws away the script's first line that looks like this, and all that follows.
_SELF_REMOVAL = re.compile(r"^[^#\n]*\brm\b.*firstrun\.sh|^.*rm.*firstrun\.sh$", re.MULTILINE)
_EXIT = re.compile(r"^exit\b", re.MULTILINE)
_RUN = re.compile(r"(?<!\S)systemd\.run=(\S+)")

_BARE_SCRIPT = f"""#!/bin/bash
rm -f {MOUNT}/{NAME}
sed -i -E 's/ systemd\\.(run|run_success_action|unit)=[^ ]*//g' {MOUNT}/cmdline.txt
exit 0
"""


def is_run_by(cmdline: str) -> bool:
    return any(script.endswith(f"/{NAME}") for script in _RUN.findall(cmdline))


def has_settings(script: str) -> bool:
    """Whether someone else wrote any of it."""
    return without_block(script).strip() not in ("", _BARE_SCRIPT.strip())


def with_hook(script: str, hostname: str) -> str:
    """`script` is Imager's, or empty. Our lines follow its settings, so that our hostname stands."""
    own = without_block(script).rstrip("\n") + "\n" if script.strip() else _BARE_SCRIPT
    end = _SELF_REMOVAL.search(own) or _EXIT.search(own)
    place = end.start() if end else len(own)
    lines = [
        f"/usr/lib/raspberrypi-sys-mods/imager_custom set_hostname {hostname} || true",
        f"bash {INSTALLER} --enable || true",
    ]
    return own[:place] + block("name this robot, and install at the next boot", lines) + own[place:]


def running(script: str, cmdline: str) -> str:
    """The command line that runs `script` once."""
    if is_run_by(cmdline):
        return cmdline
    if other := _RUN.search(cmdline):
        raise BadInput(
            f"cmdline.txt already runs {other[1]} at first boot. Boot the Pi once, then run this again."
        )
    # The initramfs mends a script that believes in /boot, but only if it is started by that old name.
    folder = "/boot" if f"/boot/{NAME}" in script else MOUNT
    return (
        f"{cmdline} systemd.run={folder}/{NAME} systemd.run_success_action=reboot "
        "systemd.unit=kernel-command-line.target"
    )
