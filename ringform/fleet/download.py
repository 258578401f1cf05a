"""Copies a robot's logs to the laptop, fetching only what is new."""

import itertools
from contextlib import suppress
from pathlib import Path

from onboard.log.folder import LogEntry, place_of
from ringform.fleet.client import Missing, RobotClient, RobotError
from ringform.logs.records import MAX_FILE_BYTES

# Small enough to arrive within the default timeout while ten robots share weak Wi-Fi.
PIECE_BYTES = 256_000
# A log's random run id is within this much of its start.
IDENTITY_BYTES = 512


async def download(client: RobotClient, folder: Path, newest_only: bool) -> tuple[list[Path], int]:
    """The copies, and how many bytes were new."""
    places = {}
    for entry in await client.logs():
        place = place_of(entry.name, client.robot.number)
        if not place or entry.size_bytes > MAX_FILE_BYTES:
            raise RobotError(f"it offers {entry.name!r:.60}, which is not one of its logs.")
        places[entry] = place
    newest_run = max(places.values(), default=(0, 0))[0]
    paths, new_bytes = [], 0
    # Oldest first, which is also the order in which the robot deletes them.
    for entry, (run, _) in places.items():
        if entry.size_bytes and (run == newest_run or not newest_only):
            with suppress(Missing):  # the robot has deleted it since, to stay under its cap
                path = await _copy_path(client, entry, folder)
                new_bytes += await _extend(client, entry, path)
                paths.append(path)
    return paths, new_bytes


async def _copy_path(client: RobotClient, entry: LogEntry, folder: Path) -> Path:
    """A card that was flashed again counts from 1 again, and must not overwrite the logs from before."""
    path, theirs = folder / entry.name, b""
    for copy in itertools.count(2):
        if not path.exists():
            break
        theirs = theirs or await client.read_log(entry.name, 0, IDENTITY_BYTES)
        with path.open("rb") as file:
            if theirs.startswith(file.read(IDENTITY_BYTES)) and path.stat().st_size <= entry.size_bytes:
                break
        path = folder / entry.name.replace(".mcap", f"-{copy}.mcap")
    return path


async def _extend(client: RobotClient, entry: LogEntry, path: Path) -> int:
    """Logs only ever grow, so an interrupted copy goes on where it ended."""
    had = size = path.stat().st_size if path.exists() else 0
    while (missing := entry.size_bytes - size) > 0:
        piece = await client.read_log(entry.name, size, min(missing, PIECE_BYTES))
        if not piece:
            raise RobotError(f"{entry.name} is shorter than it was listed. Check the robot's card.")
        with path.open("ab") as file:
            size += file.write(piece[:missing])
    return size - had
