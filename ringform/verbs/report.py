from pathlib import Path

import click

from ringform.options import PATH
from ringform.text import printable


@click.command()
@click.argument("paths", metavar="LOG...", type=PATH, nargs=-1, required=True)
@click.option(
    "--out", type=PATH, metavar="DIR", default="out/report", show_default=True, help="Where to write."
)
def command(paths: tuple[Path, ...], out: Path) -> None:
    """Draw flight logs.

    Writes report.html, every tick as ticks.csv, and each plot as SVG. LOG may be a folder; of several runs,
    the newest is drawn.

    \b
    Example:
      ringform report logs --out out/report
    """
    from ringform.logs.reader import open_logs
    from ringform.logs.report import report

    logs, warnings = open_logs(paths)
    verdict, written = report(logs, out, warnings)
    for line in (
        verdict.headline,
        *(f"  {note}" for note in verdict.notes),
        *(f"Wrote {p}" for p in written),
    ):
        click.echo(printable(line))
