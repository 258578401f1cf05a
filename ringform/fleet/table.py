"""Results as lines for a terminal."""

from ringform.fleet.results import Result
from ringform.text import printable

_ROW = "{:>5}  {:<5}  {:<9}  {:>7}  {:>6}  {:>4}  {:>7}  {}"


def status_table(results: list[Result]) -> str:
    lines = [_ROW.format("robot", "order", "state", "angle", "error", "Hz", "battery", "reason")]
    for result in results:
        if status := result.status:
            error_deg = None if status.angle_deg is None else status.angle_deg - status.target_deg
            numbers = (
                _number(status.angle_deg, "{:.2f}"),
                _number(error_deg, "{:+.2f}"),
                _number(status.rate_hz, "{:.0f}"),
                _number(status.battery_v, "{:.1f} V"),
            )
            lines.append(_ROW.format(result.robot, status.wish, status.state, *numbers, status.reason))
        else:
            lines.append(_ROW.format(result.robot, "-", _failure(result), *"----", result.error))
        lines += [f"       warning: {warning}" for warning in result.warnings]
    return "\n".join(printable(line).rstrip() for line in lines)


def order_lines(results: list[Result], done: str) -> str:
    """`done` is "started" or "stopped"."""
    lines = []
    for result in results:
        told = f"NOT {done} ({_failure(result)}): {result.error}" if result.error else done
        lines += [f"robot {result.robot}: {told}", *(f"  warning: {warning}" for warning in result.warnings)]
    lines.append(f"{sum(not result.error for result in results)} of {len(results)} {done}.")
    return "\n".join(map(printable, lines))


def log_lines(results: list[Result]) -> str:
    lines = []
    for result in results:
        copied = (
            f"{len(result.files)} file{'s' * (len(result.files) != 1)}, {result.new_bytes / 1e6:.2f} MB new"
        )
        lines.append(
            f"robot {result.robot}: " + (f"{_failure(result)}: {result.error}" if result.error else copied)
        )
    return "\n".join(map(printable, lines))


def _failure(result: Result) -> str:
    return "error" if result.online else "offline"


def _number(value: float | None, form: str) -> str:
    return "-" if value is None else form.format(value)
