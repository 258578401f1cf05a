"""Whether a list of target angles describes a ring."""

import math
from itertools import accumulate, pairwise

from onboard.ring.fields import FieldError
from onboard.ring.tables import Formation

KEY = "formation.angles_deg"
# An angle written with decimals may have been rounded to one place, as 128.6 is for a heptagon.
ROUNDING_DEG = 0.05


def closed_angles(formation: Formation) -> tuple[float, ...]:
    """The targets, with any rounding error shared out so that they close exactly."""
    angles, count = formation.angles_deg, len(formation.angles_deg)
    if count < 3:
        raise FieldError(KEY, f"has {count} angles, but a ring needs at least 3 robots. Give one for each.")
    if all(0 < angle < math.tau for angle in angles) and sum(angles) < 180:
        degrees = ", ".join(f"{math.degrees(angle):.4g}" for angle in angles[:6])
        raise FieldError(KEY, f"looks like radians. Write degrees: {degrees}{', ...' * (count > 6)}.")
    for number, angle in enumerate(angles, 1):
        if not 0 < angle < 360:
            raise FieldError(
                KEY, f"gives robot {number} {angle:g}. Each angle must be above 0 and below 360."
            )
        if angle == 180 and formation.law == "cosine":
            raise FieldError(
                KEY,
                f"gives robot {number} 180 degrees, where the cosine law cannot steer. "
                'Change the angle, or set formation.law = "signed".',
            )

    # Walking once round the ring turns through a whole number of turns: one for a polygon, two for a star.
    total = sum(angles)
    most_turns = (count - 1) // 2
    turns = max(-most_turns, min(most_turns, round((180 * count - total) / 360)))
    needed = 180 * count - 360 * turns
    rounded = [angle != round(angle) for angle in angles]
    if abs(needed - total) > ROUNDING_DEG * sum(rounded) + 1e-9:
        raise FieldError(
            KEY,
            f"adds up to {total:.10g}, but {count} robots need {needed}. "
            f"Change the angles by {needed - total:.6g} in all.",
        )
    share = (needed - total) / max(1, sum(rounded))
    closed = tuple(angle + share * was_rounded for angle, was_rounded in zip(angles, rounded, strict=True))

    # Sides of positive length can cancel only if their directions do not all lie in one half-plane.
    directions = sorted(direction % 360 for direction in side_directions_deg(closed))
    if max(b - a for a, b in pairwise([*directions, directions[0] + 360])) > 180 - 1e-6:
        raise FieldError(
            KEY,
            "has the right sum, but no polygon with sides of positive length has these angles in this order. "
            "Sketch the shape and read its angles off, robot 1 first.",
        )
    return closed


def side_directions_deg(angles_deg: tuple[float, ...]) -> list[float]:
    """The direction from each robot to its next, with the first along +y."""
    return list(accumulate((angle - 180 for angle in angles_deg[1:]), initial=90.0))
