"""Carrying out a plan, and reading the result back."""

import os
import shutil
import stat
from pathlib import Path

from onboard.errors import BadInput
from onboard.files import write_atomically
from onboard.lens.load import lenses_of
from onboard.ring.load import load_ring
from ringform.card import paths
from ringform.card.plan import Plan

# For FAT's clusters, the installer's report and a calibration or two.
SPARE_BYTES = 2_000_000


def check_room(plan: Plan) -> None:
    changes = plan.changes()
    if not changes:
        return
    if not os.access(plan.boot, os.W_OK):
        raise BadInput(f"{plan.boot}: cannot write there. Unlock the card's adapter; on a Pi, use sudo.")
    needed, free = sum(map(len, changes.values())) + SPARE_BYTES, shutil.disk_usage(plan.boot).free
    if free < needed:
        raise BadInput(
            f"{plan.boot}: {free / 1e6:.1f} MB are free, but {needed / 1e6:.1f} MB are needed. "
            "Delete files of your own from the card."
        )


def write_card(plan: Plan) -> None:
    for path, data in plan.changes().items():
        write_atomically(path, data, _mode(plan, path))
    for path in plan.stale:
        path.unlink()


def faults_of(plan: Plan) -> list[str]:
    """Reads every file back, then reads the ring from the card as the robot will."""
    faults = [f"{path} reads back wrong" for path, data in plan.files.items() if _from_card(path) != data]
    if not faults:
        try:
            if lenses_of(load_ring(plan.folder / paths.RING).robot(plan.robot.number)) != lenses_of(
                plan.robot
            ):
                faults.append("the ring on the card has other lenses")
        except BadInput as error:
            faults.append(str(error))
    return faults


def _mode(plan: Plan, path: Path) -> int:
    """FAT has no modes. These count where the folder is only on its way to a card."""
    if path.exists():
        return stat.S_IMODE(path.stat().st_mode)
    return 0o600 if path in plan.private else 0o777 if path.suffix == ".sh" else 0o666


def _from_card(path: Path) -> bytes:
    with path.open("rb") as file:
        if hasattr(os, "posix_fadvise"):  # elsewhere, the system may answer from its cache
            os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
        return file.read()
