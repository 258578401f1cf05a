"""Checks of the ring file that involve more than one key."""

import math

from onboard.ring.fields import FieldError
from onboard.ring.tables import FAMILY_IDS, Sim, Tags


def check_towers(towers: tuple[Tags, ...]) -> None:
    first = towers[0]
    last_id, ids = first.id_of(len(towers), first.faces - 1), FAMILY_IDS[first.family]
    if last_id >= ids:
        raise FieldError(
            "tags.first_id",
            f"is {first.first_id}, so {len(towers)} robots with {first.faces} faces need ids up to "
            f"{last_id}, but {first.family} ends at {ids - 1}. "
            "Lower tags.first_id or tags.faces, or use a larger family.",
        )
    for number, tags in enumerate(towers, 1):
        table = "tags" if len(set(towers)) == 1 else f"robots.{number}.tags"
        if tags.faces >= 3 and tags.offset_m < (
            least := tags.size_m / 2 / math.tan(math.pi / tags.faces) - 1e-9
        ):
            raise FieldError(
                f"{table}.offset_m",
                f"is {tags.offset_m:g}, but {tags.faces} tags of {tags.size_m:g} m only fit round a "
                f"tower from {least:.4g} m. Measure from its axis to a face, or correct {table}.size_m.",
            )


def check_sim(sim: Sim, count: int) -> None:
    if sim.start is not None:
        if len(sim.start) != count:
            raise FieldError(
                "sim.start", f"has {len(sim.start)} poses for {count} robots. Give one for each."
            )
        places: dict[tuple[float, float], int] = {}
        for number, (x_m, y_m, _) in enumerate(sim.start, 1):
            if (twin := places.setdefault((x_m, y_m), number)) != number:
                raise FieldError("sim.start", f"puts robots {twin} and {number} in one place. Move one.")
    for index, event in enumerate(sim.events, 1):
        key = f"sim.events[{index}]"
        if event.robot > count:
            raise FieldError(f"{key}.robot", f"is {event.robot}. Use a number from 1 to {count}.")
        if event.until_s is not None and event.until_s <= event.at_s:
            raise FieldError(
                f"{key}.until_s", f"is {event.until_s:g}. Make it later than at_s, {event.at_s:g}."
            )
        if event.kind == "push" and event.by_m == (0, 0) and not event.turn_deg:
            raise FieldError(key, "is a push that moves nothing. Give by_m = [x, y] or turn_deg.")
