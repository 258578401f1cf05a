"""A sweep's results.csv, which grows a row at a time and is also its memory of what is done."""

import csv
import hashlib
import io
import json
from collections.abc import Sequence
from pathlib import Path

import msgspec

from onboard.errors import BadInput
from onboard.files import read_text, write_atomically
from sim.sweep.jobs import COLUMNS, Job, Row

FORMAT = 1
MAX_BYTES = 500_000_000


class Results:
    def __init__(self, folder: Path, jobs: Sequence[Job]) -> None:
        self.path = folder / "results.csv"
        self.keys = tuple(jobs[0].setting)
        self._columns = (*self.keys, *COLUMNS)
        self._jobs = jobs
        self._claim(folder / "sweep.json")
        self._rows = {self._name(row): row for row in self._read()}
        self._rewrite()

    def pending(self) -> list[Job]:
        return [job for job in self._jobs if self._name_of(job) not in self._rows]

    def add(self, row: Row) -> None:
        self._rows[self._name(row)] = row
        with self.path.open("a", newline="", encoding="utf-8") as file:
            csv.DictWriter(file, self._columns, lineterminator="\n").writerow(row)

    def finish(self) -> dict[tuple[str, ...], list[Row]]:
        """Puts the file in the plan's order, and gives the plan's rows by setting."""
        planned = {name: self._rows[name] for name in map(self._name_of, self._jobs)}
        self._rows = planned | self._rows
        self._rewrite()
        groups: dict[tuple[str, ...], list[Row]] = {}
        for name, row in planned.items():
            groups.setdefault(name[:-1], []).append(row)
        return groups

    def _name(self, row: Row) -> tuple[str, ...]:
        return tuple(row[key] for key in (*self.keys, "seed"))

    @staticmethod
    def _name_of(job: Job) -> tuple[str, ...]:
        return (*job.setting.values(), str(job.seed))

    def _claim(self, path: Path) -> None:
        """Rows are only resumed if the same setting still means the same ring."""
        prints = {
            json.dumps(job.setting): hashlib.sha256(
                msgspec.json.encode(
                    (job.level, job.ring.robots, job.ring.sims, job.lenses), enc_hook=lambda _: None
                )
            ).hexdigest()
            for job in self._jobs
            if job.seed == 0
        }
        known: dict[str, str] = {}
        if self.path.exists():
            try:
                stored = json.loads(read_text(path, "sweep file", MAX_BYTES))
                known, same = dict(stored["rings"]), stored["keys"] == list(self.keys)
            except (BadInput, ValueError, KeyError, TypeError):
                same = False
            if not same or any(known.get(setting, mark) != mark for setting, mark in prints.items()):
                raise BadInput(
                    f"{self.path} holds a different sweep, and was left as it is. Name another --out."
                )
        write_atomically(
            path, json.dumps({"format": FORMAT, "keys": self.keys, "rings": known | prints}).encode()
        )

    def _read(self) -> list[Row]:
        if not self.path.exists():
            return []
        text = read_text(self.path, "sweep's results", MAX_BYTES)
        # A last line without its end was cut short, and its run is repeated.
        reader = csv.DictReader(io.StringIO(text[: text.rfind("\n") + 1]))
        rows = list(reader)
        if rows and (tuple(reader.fieldnames or ()) != self._columns or any(map(_is_ragged, rows))):
            raise BadInput(
                f"{self.path} no longer has the sweep's columns. Restore it, or name another --out."
            )
        return rows

    def _rewrite(self) -> None:
        text = io.StringIO()
        writer = csv.DictWriter(text, self._columns, lineterminator="\n")
        writer.writeheader()
        writer.writerows(self._rows.values())
        write_atomically(self.path, text.getvalue().encode())


def _is_ragged(row: Row) -> bool:
    return None in row or None in row.values()
