"""Every tick of an experiment as a row of CSV."""

import csv
import math
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from onboard.control.messages import Neighbor
from onboard.errors import BadInput
from ringform.logs.runs import Run
from ringform.text import printable

COLUMNS = (
    *("t_s", "robot", "wish", "state", "angle_deg", "error_deg"),
    *("previous_bearing_deg", "previous_range_m", "next_bearing_deg", "next_range_m"),
    *("forward_mps", "left_mps", "turn_dps", "battery_v"),
    *("late_s", "vision_s", "control_s", "motors_s", "reason"),
)


def write_csv(runs: Sequence[Run], path: Path) -> None:
    """Row by row, since hours of logs would not fit in memory."""
    try:
        with path.open("w", newline="", encoding="utf-8") as file:
            writer = csv.writer(file)
            writer.writerow(COLUMNS)
            for run in runs:
                writer.writerows(map(_cell, row) for row in _rows(run))
    except OSError as error:
        raise BadInput(
            f"{path}: cannot write: {error.strerror}. Check the folder and its free space."
        ) from error


def _rows(run: Run) -> Iterator[tuple[Any, ...]]:
    for moment in run.moments():
        inputs, command, timing = moment.tick.inputs, moment.tick.command, moment.tick.timing
        angle_deg = math.nan if command.angle_rad is None else math.degrees(command.angle_rad)
        yield (
            *(inputs.now_s + run.ahead_s, run.robot.number, inputs.wish.value, command.state.value),
            *(angle_deg, angle_deg - run.robot.angle_deg, *_place(command.previous), *_place(command.next)),
            *(command.twist.forward_mps, command.twist.left_mps, math.degrees(command.twist.turn_radps)),
            *(inputs.feedback.battery_v, timing.late_s, timing.vision_s, timing.control_s, timing.motors_s),
            command.reason,
        )


def _place(neighbor: Neighbor | None) -> tuple[float, float]:
    return (math.degrees(neighbor.bearing_rad), neighbor.range_m) if neighbor else (math.nan, math.nan)


def _cell(value: str | float | None) -> str | int | None:
    if isinstance(value, float):
        return f"{value:.6f}" if math.isfinite(value) else None
    if isinstance(value, str):
        # A spreadsheet runs a cell that begins like a formula. Some also split a line at semicolons.
        parts = printable(value).split(";")
        return ";".join(f"'{part}" if part.lstrip(' "').startswith(tuple("=+-@")) else part for part in parts)
    return value
