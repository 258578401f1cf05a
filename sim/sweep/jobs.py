"""The runs of a sweep, and running them on local processes or a Dask cluster."""

import itertools
import json
import math
import multiprocessing
import signal
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from onboard.errors import BadInput
from onboard.lens.load import lenses_of
from onboard.lens.model import Lens
from onboard.ring.load import parse_ring, parse_value
from onboard.ring.ring import Ring
from sim.run import Level, simulate

MAX_RUNS = 1_000_000
MAX_SETTINGS = 10_000
CONNECT_S = 10

FIGURES = (
    "worst_error_deg",
    "reached_after_s",
    "closest_gap_m",
    "start_perimeter_m",
    "end_perimeter_m",
    "duration_s",
)
COLUMNS = ("seed", "formed", "touched", *FIGURES)

Row = dict[str, str]


@dataclass(frozen=True)
class Job:
    """It carries all that it needs, so that a worker reads no file."""

    setting: Row  # each varied key's value, as the CSV shows it
    seed: int
    level: Level
    ring: Ring
    lenses: tuple[tuple[Lens, ...], ...]


def parse_axis(assignment: str) -> tuple[str, list[object]]:
    key, equals, text = assignment.partition("=")
    if not (equals and key.strip() and text.strip()):
        raise BadInput(
            f"{assignment!r} lists no values. Write KEY=A,B,C, as in formation.exponent=0.3,0.6,1."
        )
    values = parse_value(f"[{text}]")
    return key.strip(), values if isinstance(values, list) else [
        parse_value(item) for item in text.split(",")
    ]


def plan(
    text: str,
    path: Path,
    fixed: Mapping[str, object],
    axes: Mapping[str, Sequence[object]],
    seeds: int,
    level: Level,
) -> list[Job]:
    """Every setting with every seed, seed by seed, so that a sweep cut short has some runs of each."""
    settings = math.prod(map(len, axes.values()))
    if settings > MAX_SETTINGS or settings * seeds > MAX_RUNS:
        raise BadInput(f"a sweep is limited to {MAX_SETTINGS} settings and {MAX_RUNS} runs. Split this one.")
    rings = {}
    for values in itertools.product(*axes.values()):
        ring = parse_ring(text, path, {**fixed, **dict(zip(axes, values, strict=True))})
        shown = tuple(value if isinstance(value, str) else json.dumps(value) for value in values)
        rings[shown] = ring, tuple(map(lenses_of, ring.robots))
    return [
        Job(dict(zip(axes, shown, strict=True)), seed, level, ring, lenses)
        for seed in range(seeds)
        for shown, (ring, lenses) in rings.items()
    ]


def run_job(job: Job) -> Row:
    record = simulate(job.ring, job.level, job.seed, lenses=job.lenses)
    figures = record.figures
    return {
        **job.setting,
        "seed": str(job.seed),
        "formed": str(int(record.verdict.good)),
        "touched": str(int(float(figures["closest_gap_m"]) <= 0)),
        **{name: f"{figures[name]:.6g}" if name in figures else "" for name in FIGURES},
    }


def on_processes(jobs: Sequence[Job], processes: int) -> Iterator[Row]:
    if processes == 1:
        yield from map(run_job, jobs)
        return
    # Ctrl-C is for the parent, which ends the workers as it leaves the block.
    context = multiprocessing.get_context("spawn")
    with context.Pool(processes, signal.signal, (signal.SIGINT, signal.SIG_IGN)) as pool:
        yield from pool.imap_unordered(run_job, jobs)


def on_cluster(jobs: Sequence[Job], scheduler: str) -> Iterator[Row]:
    try:
        from distributed import Client, as_completed
    except ImportError as error:
        raise BadInput("--scheduler needs Dask. Install ringform with its `cluster` extra.") from error
    try:
        client = Client(scheduler, timeout=CONNECT_S)
    except (OSError, ValueError) as error:
        raise BadInput(f"no Dask scheduler answers at {scheduler}: {error}. Check the address.") from error
    with client:
        for future in as_completed(client.map(run_job, jobs, pure=False)):
            yield future.result()
