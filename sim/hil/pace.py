"""How well the world kept pace with the clock."""

from dataclasses import dataclass, field

# The world is this far behind the clock at most, or the robots see a delay that real ones would not have.
BEHIND_S = 0.1
# It may be, for this share of the run; and this share of the frames must have been sent.
BEHIND_SHARE = 0.02
SENT_SHARE = 0.9


@dataclass
class Pace:
    fps: float
    lags_s: list[float] = field(default_factory=list)  # of each step of the world
    rounds: int = 0  # of frames, one from each camera

    def figures(self, duration_s: float) -> dict[str, float | str]:
        return {
            "kept_real_time": not self.shortfall(duration_s),
            "frame_rate_hz": self.rounds / duration_s if duration_s else 0.0,
            "worst_world_lag_s": max(self.lags_s, default=0.0),
        }

    def shortfall(self, duration_s: float) -> str:
        """Empty if real time was kept."""
        behind = sum(lag_s > BEHIND_S for lag_s in self.lags_s) / max(len(self.lags_s), 1)
        if behind <= BEHIND_SHARE and self.rounds + 1 >= SENT_SHARE * self.fps * duration_s:
            return ""
        return (
            f"This machine could not keep real time: it sent {self.rounds / duration_s:.1f} of {self.fps:g} "
            f"frames a second, and the world was over {BEHIND_S} s behind for {behind:.0%} of the run. "
            "Use fewer real robots, a lower --fps or smaller frames."
        )
