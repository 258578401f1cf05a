"""What happened in one run, simulated or real: all that a report draws."""

from dataclasses import dataclass, field

from onboard.cameras.camera import Image
from onboard.control.messages import State
from onboard.geometry import Floats
from onboard.ring.ring import Ring


@dataclass(frozen=True)
class Change:
    """A robot entered a state."""

    time_s: float
    robot: int
    state: State
    reason: str


@dataclass(frozen=True)
class Snapshot:
    time_s: float
    robot: int
    camera: int  # from 0
    image: Image  # grey or BGR


@dataclass(frozen=True)
class Verdict:
    good: bool
    headline: str  # one sentence
    notes: tuple[str, ...] = ()  # warnings and causes, a sentence or two each


@dataclass(frozen=True)
class Record:
    ring: Ring
    origin: str  # "camera level, seed 0", "hardware in the loop", "flight logs"
    verdict: Verdict
    times_s: Floats  # (samples,)
    angles_deg: Floats  # (samples, robots); NaN where unknown
    poses: Floats | None  # (samples, robots, 3): x_m, y_m, heading_rad; None where unknown
    changes: tuple[Change, ...] = ()
    snapshots: tuple[Snapshot, ...] = ()
    figures: dict[str, float | str] = field(default_factory=dict)  # unit in the key: "closest_gap_m"
