"""What tests of every package share."""

import os
import sys
import time
from pathlib import Path

import pytest
from click.testing import CliRunner

from ringform.cli import main

ROOT = Path(__file__).parent.parent
SHARED_DATA = ROOT.parent / "shared" / "data"
RINGFORM = [sys.executable, "-m", "ringform"]


def cli(*arguments):
    """Run a verb in this process. The result has exit_code, stdout and stderr."""
    return CliRunner().invoke(main, [str(argument) for argument in arguments], catch_exceptions=False)


def ring_text(angles=(90, 90, 90, 90), more=""):
    """A ring file. `more` goes on in [formation], and may open other tables."""
    return f"[formation]\nangles_deg = {list(angles)}\n{more}\n"


def make_ring(angles=(90, 90, 90, 90), more=""):
    from onboard.ring.load import parse_ring

    return parse_ring(ring_text(angles, more), Path("ring.toml"))


def write_ring(folder, angles=(90, 90, 90, 90), more=""):
    path = folder / "ring.toml"
    path.write_text(ring_text(angles, more))
    return path


def need(present, what):
    """Skip for want of a tool, except in CI, which installs them all."""
    if not present:
        (pytest.fail if os.environ.get("CI") else pytest.skip)(f"needs {what}")


def wait_until(condition, timeout_s=30):
    deadline = time.monotonic() + timeout_s
    while not (result := condition()):
        assert time.monotonic() < deadline, f"still false after {timeout_s} s"
        time.sleep(0.01)
    return result
