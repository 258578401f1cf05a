"""Compiles the firmware, and the bench that runs it."""

import shutil
import subprocess
from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory

import firmware_bridge
from onboard.errors import BadInput

FIRMWARE = Path(firmware_bridge.__file__).parent / "firmware"
INSTALL = "sudo apt install make gcc gcc-avr avr-libc libsimavr-dev libelf-dev"


@cache
def missing_tools() -> str:
    """What this machine lacks to run the firmware under simavr; empty if nothing."""
    missing = [tool for tool in ("make", "cc", "avr-gcc") if not shutil.which(tool)]
    for compiler, header in (("cc", "simavr/sim_avr.h"), ("cc", "libelf.h"), ("avr-gcc", "avr/version.h")):
        if compiler not in missing:
            source = f"#include <{header}>\n".encode()
            if subprocess.run([compiler, "-E", "-"], input=source, capture_output=True).returncode:
                missing.append(header)
    return ", ".join(missing)


def built() -> tuple[Path, Path]:
    """The bench program and the firmware's ELF file. They are made once, and last until Python exits."""
    folder = Path(_build().name)
    return folder / "bench", folder / "ringform.elf"


@cache
def _build() -> TemporaryDirectory[str]:
    if missing := missing_tools():
        raise BadInput(f"Running the firmware under simavr needs {missing}. Install them: {INSTALL}")
    folder = TemporaryDirectory(prefix="ringform-avr-")
    bench = Path(__file__).with_name("bench.c")
    for command in (
        ["make", "-C", str(FIRMWARE), f"OUT={folder.name}"],
        ["cc", "-O2", "-o", f"{folder.name}/bench", str(bench), "-lsimavr", "-lelf", "-lm"],
    ):
        result = subprocess.run(command, capture_output=True, text=True)
        if result.returncode:
            raise BadInput(
                f"`{' '.join(command)}` failed. Check the tools ({INSTALL}):\n{result.stderr.strip()}"
            )
    return folder
