"""A stop that outlives the process: an empty file, which even a full disk has room for."""

import hashlib
import os
from pathlib import Path

from onboard.log.folder import sync_folder


class Hold:
    def __init__(self, ring_path: Path, robot: int, log_dir: Path | None) -> None:
        # Folders that other rings use too need the ring in the name.
        ring = hashlib.sha256(os.fsencode(ring_path.absolute())).hexdigest()[:12]
        shared_name = f"ringform-{ring}-robot{robot:02}.stop"
        state = _folder_in("STATE_DIRECTORY", "XDG_STATE_HOME") or os.path.expanduser("~/.local/state")  # noqa: PTH111
        self.path = log_dir / f"robot{robot:02}.stop" if log_dir else Path(state, shared_name)
        # In memory on a Pi, so it outlives the service, though not a reboot, when the card has failed.
        self._spare = Path(
            _folder_in("RUNTIME_DIRECTORY", "XDG_RUNTIME_DIR", "TMPDIR") or "/tmp", shared_name
        )

    def held(self) -> bool:
        return _may_exist(self.path) or _may_exist(self._spare)

    def hold(self) -> str:
        """Returns what is wrong, if the stop will not outlive a reboot."""
        # The spare comes first, because a failing card may never answer.
        spare_error, error = _create(self._spare), _create(self.path)
        if not error:
            _remove(self._spare)
            return ""
        end = "the service restarts" if spare_error else "the robot reboots"
        return f"{self.path}: cannot save the stop: {error}. It holds only until {end}. Check the disk."

    def release(self) -> str:
        """Returns what is wrong, if the stop will come back."""
        errors = [f"{path}: {error}" for path in (self._spare, self.path) if (error := _remove(path))]
        return (
            f"{errors[0]}. The robot will be stopped again after a restart. Check the disk." if errors else ""
        )


def _folder_in(*variables: str) -> str:
    # systemd joins several folders with colons.
    return next((os.environ[name].split(":")[0] for name in variables if os.environ.get(name)), "")


def _may_exist(path: Path) -> bool:
    try:
        path.lstat()
    except (FileNotFoundError, NotADirectoryError, PermissionError):
        return False  # nor could we have written it there
    except OSError:
        return True  # a disk that cannot say may be hiding a stop
    return True


def _create(path: Path) -> str:
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        descriptor = os.open(path, os.O_CREAT | os.O_WRONLY | os.O_NOFOLLOW | os.O_NONBLOCK, 0o644)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
        sync_folder(path.parent)
    except OSError as error:
        return error.strerror or str(error)
    return ""


def _remove(path: Path) -> str:
    try:
        if _may_exist(path):
            path.unlink()
            sync_folder(path.parent)
    except OSError as error:
        return error.strerror or str(error)
    return ""
