"""A sweep by setting: as lines of text, and as a plot."""

import statistics
from pathlib import Path

from sim.sweep.jobs import Row

Groups = dict[tuple[str, ...], list[Row]]

# More rows than this make a picture that nobody can read; the CSV has them all.
PLOTTED_SETTINGS = 100


def describe(keys: tuple[str, ...], groups: Groups) -> list[str]:
    lines = []
    for setting, rows in groups.items():
        times_s = _column(rows, "reached_after_s")
        median = f", in a median of {statistics.median(times_s):.1f} s" if times_s else ""
        lines.append(
            f"{_label(keys, setting)}: {sum(_column(rows, 'formed')):.0f} of {len(rows)} formed{median}; "
            f"{sum(_column(rows, 'touched')):.0f} touched"
        )
    return lines


def plot(keys: tuple[str, ...], groups: Groups, path: Path) -> None:
    from matplotlib.figure import Figure

    shown = list(groups.items())[:PLOTTED_SETTINGS]
    figure = Figure(figsize=(13, 1.4 + 0.4 * len(shown)), layout="constrained")
    formed, *spreads = figure.subplots(1, 4, sharey=True)
    bars = formed.barh(
        range(len(shown)), [100 * statistics.mean(_column(rows, "formed")) for _, rows in shown], 0.6
    )
    formed.bar_label(bars, fmt="%.3g", padding=3)
    formed.set(xlabel="Formed (%)", xlim=(0, 118), ylim=(len(shown) - 0.5, -0.5))
    formed.set_yticks(
        range(len(shown)), [_label(keys, setting)[:70].replace("$", "") for setting, _ in shown]
    )
    panels = {
        "reached_after_s": "Angles reached after (s)",
        "worst_error_deg": "Last error (degrees)",
        "closest_gap_m": "Closest gap (m)",
    }
    for axes, (name, title) in zip(spreads, panels.items(), strict=True):
        for place, (_, rows) in enumerate(shown):
            values = _column(rows, name)
            axes.plot(
                values,
                [place + (index * 0.618 % 1 - 0.5) / 2 for index in range(len(values))],
                ".C0",
                alpha=0.5,
            )
        axes.set_xlabel(title)
        axes.grid(axis="x", alpha=0.3)
    spreads[1].set_xlim(left=0)
    spreads[2].axvline(0, color="C3")
    figure.savefig(path, dpi=100)


def _label(keys: tuple[str, ...], setting: tuple[str, ...]) -> str:
    return ", ".join(f"{key}={value}" for key, value in zip(keys, setting, strict=True)) or "all runs"


def _column(rows: list[Row], name: str) -> list[float]:
    return [float(row[name]) for row in rows if row[name]]
