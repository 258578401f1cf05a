"""Arguments and options that several verbs share."""

from pathlib import Path

import click

PATH = click.Path(path_type=Path)

ring_argument = click.argument("ring_path", metavar="RING", type=PATH)
robot_option = click.option("--robot", "number", type=int, required=True, help="The robot's number, from 1.")
json_option = click.option("--json", "as_json", is_flag=True, help="Print only JSON on standard output.")
seed_option = click.option(
    "--seed", type=click.IntRange(min=0), default=0, show_default=True, help="Fixes the start and all noise."
)
