from pathlib import Path

import click

from ringform.options import PATH
from ringform.template import SHAPES, ring_template


@click.command()
@click.argument("folder", metavar="[DIR]", type=PATH, default=".")
@click.option(
    "--shape", type=click.Choice(list(SHAPES), case_sensitive=False), default="square", show_default=True
)
def command(folder: Path, shape: str) -> None:
    """Write a commented ring.toml, and beside it the secret that lets a laptop operate the ring.

    \b
    Example:
      ringform init my-ring --shape hexagon
    """
    from onboard.errors import BadInput
    from onboard.files import write_atomically
    from onboard.remote.secret import make_secret, secret_path
    from onboard.ring.load import load_ring

    path = folder / "ring.toml"
    if path.exists():
        raise BadInput(f"{path} exists already, and was left as it is. Name another folder, or remove it.")
    write_atomically(path, ring_template(shape).encode())
    secret = secret_path(load_ring(path).robot(1))
    make_secret(secret)
    click.echo(f"Wrote {path}. Keep {secret} out of version control.\nNext: ringform sim {path}")
