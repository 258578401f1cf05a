import importlib

import click

TARGETS = {
    "lens": "Fit a lens to pictures of a printed board, and grade it in degrees.",
    "spin": "Find a camera's mount by turning in place among towers.",
    "wheels": "Find the track width and wheel scale from the same towers.",
}


class Targets(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(TARGETS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in TARGETS:
            return None
        target: click.Command = importlib.import_module(f"ringform.verbs.calibrate_{cmd_name}").command
        return target

    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        with formatter.section("Commands"):
            formatter.write_dl(list(TARGETS.items()))


@click.group("calibrate", cls=Targets)
def command() -> None:
    """Calibrate a lens, a camera mount or the wheels, in that order.

    \b
    Example:
      ringform calibrate lens photos --board chessboard:9x6:25 --out lens.yaml
    """
