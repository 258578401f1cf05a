import json
import math
from pathlib import Path

import click

from ringform.calibrating.options import sim_option
from ringform.options import json_option, ring_argument, robot_option, seed_option


@click.command("wheels")
@ring_argument
@robot_option
@sim_option
@seed_option
@json_option
def command(ring_path: Path, number: int, sim: bool, seed: int, as_json: bool) -> None:
    """Find the wheel scale and track width, and which way the cameras point on the chassis.

    Run it on the robot, among the same towers as `calibrate spin`. It turns in place and drives 0.3 m out
    and back, in a direction that it chooses, and then updates its own entry in RING. It avoids towers, but
    sees nothing else: clear the floor for half a metre all round.

    \b
    Example:
      ringform calibrate wheels ring.toml --robot 1
      ringform calibrate wheels ring.toml --robot 1 --sim
    """
    from calibration.motion.wheels import LANE_M, MAX_DEVIATION, calibrate_wheels
    from onboard.geometry import Mount
    from ringform.calibrating.cameras import mount_entry, turned
    from ringform.calibrating.entry import Entry
    from ringform.calibrating.sitting import Sitting

    sitting = Sitting(ring_path, number, seed if sim else None)
    robot = sitting.robot
    wheels = sitting.measure(calibrate_wheels, f"turn in place, then drive {LANE_M:g} m out and back")
    drive = {"wheel_scale": round(wheels.wheel_scale, 4), "track_m": round(wheels.track_m, 4)}
    yaw_deg = None if wheels.yaw_rad is None else round(math.degrees(wheels.yaw_rad), 2)
    entry: Entry = {"drive": drive}
    lines = [
        f"Robot {number}'s wheel scale is {wheels.wheel_scale:.3f} (stated: {robot.drive.wheel_scale:g}) and "
        f"its track {wheels.track_m:.4f} m (stated: {robot.drive.track_m:g}), to about "
        f"{wheels.deviation:.2%}."
    ]
    if yaw_deg is None:
        lines.append(
            "Not observed: the cameras' yaw, which takes a differential drive and two towers in one view."
        )
    elif yaw_deg:
        entry["cameras"] = [
            mount_entry(camera, turned(Mount.of(camera), math.radians(yaw_deg))) for camera in robot.cameras
        ]
        lines.append(
            f"Its cameras point {abs(yaw_deg)} degrees {'left' if yaw_deg > 0 else 'right'} of their stated "
            "yaw."
        )
    if wheels.good:
        lines.append(sitting.keep(entry, {}))
    else:
        lines.append(
            f"That is over {MAX_DEVIATION:.0%}, so {ring_path} is unchanged. Try a floor on which the wheels "
            "do not slip, a charged battery, and more towers about a metre away."
        )
    summary = {
        "updated": wheels.good,
        **drive,
        "deviation": round(wheels.deviation, 5),
        "camera_yaw_deg": yaw_deg,
    }
    click.echo(json.dumps(summary) if as_json else "\n".join(lines))
    if not wheels.good:
        raise click.exceptions.Exit(1)
