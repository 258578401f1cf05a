"""The formation laws. A vector in the floor plane is a complex number: x + iy.

`p` and `q` are unit vectors to the previous and the next neighbor, in any one frame, and the result is a
velocity in that frame for a gain of 1. docs/law.md has the derivations.
"""

import cmath
import math
from collections.abc import Callable

Law = Callable[[complex, complex, float, float], complex]

# The signed law divides by sin(theta / 2). The floor, reached at 23 degrees, bounds its speed.
SINE_FLOOR = 0.2


def angle_between(p: complex, q: complex) -> float:
    """Counter-clockwise from p to q, in [0, 2 pi)."""
    return cmath.phase(q * p.conjugate()) % math.tau


def bisector(p: complex, angle_rad: float) -> complex:
    """`p` turned by half the angle. Moving this way opens the angle."""
    return p * cmath.rect(1, angle_rad / 2)


def cosine_law(p: complex, q: complex, target_rad: float, exponent: float) -> complex:
    """Zhao, Lin, Peng, Chen and Lee:  eps = p . q - cos(theta*),  v = sign(eps) |eps|^a (p + q)."""
    eps = p.real * q.real + p.imag * q.imag - math.cos(target_rad)
    return math.copysign(abs(eps) ** exponent, eps) * (p + q)


def signed_law(p: complex, q: complex, target_rad: float, exponent: float) -> complex:
    """delta = theta* - theta,  v = sign(delta) |delta|^a b / sin(theta / 2)."""
    theta = angle_between(p, q)
    delta = target_rad - theta
    return (
        math.copysign(abs(delta) ** exponent, delta)
        * bisector(p, theta)
        / max(math.sin(theta / 2), SINE_FLOOR)
    )


LAWS: dict[str, Law] = {"cosine": cosine_law, "signed": signed_law}
