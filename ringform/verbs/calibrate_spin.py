import json
from pathlib import Path

import click

from ringform.calibrating.options import sim_option
from ringform.options import json_option, ring_argument, robot_option, seed_option


@click.command("spin")
@ring_argument
@robot_option
@sim_option
@seed_option
@json_option
def command(ring_path: Path, number: int, sim: bool, seed: int, as_json: bool) -> None:
    """Find each camera's tilt, offset and lens scale, and the yaw between cameras.

    Run it on the robot, with three or more of the other robots' towers standing anywhere round it. It turns
    twice in place, in steps, and then updates its own entry in RING.

    \b
    Example:
      ringform calibrate spin ring.toml --robot 1
      ringform calibrate spin ring.toml --robot 1 --sim
    """
    from calibration.motion.eye import angle_error_deg
    from calibration.motion.spin import MAX_ANGLE_ERROR_DEG, calibrate_spin
    from ringform.calibrating.cameras import camera_entries
    from ringform.calibrating.sitting import Sitting

    sitting = Sitting(ring_path, number, seed if sim else None)
    spin = sitting.measure(calibrate_spin, "turn twice in place")
    cameras, lens_files = camera_entries(sitting.robot, spin.fit.scene.stated, spin.eyes)
    scales = [new.lens.fx / old.lens.fx for old, new in zip(spin.fit.scene.stated, spin.eyes, strict=True)]
    summary = {
        "updated": spin.good,
        "angle_error_deg": round(spin.angle_error_deg, 4),
        "angle_error_before_deg": round(spin.was_deg, 4),
        "rms_px": round(spin.fit.rms_px, 3),
        "cameras": [
            entry | {"focal_scale": round(scale, 6)} for entry, scale in zip(cameras, scales, strict=True)
        ],
        "unobserved": spin.unobserved,
        "advice": spin.advice,
    }
    lines = [
        f"Robot {number}'s angle error was up to {spin.was_deg:.2f} degrees. Calibrated, it is expected to "
        f"be under {spin.angle_error_deg:.2f} (corners fit to {spin.fit.rms_px:.2f} px RMS)."
    ]
    if sitting.simulated:
        true_deg = angle_error_deg(sitting.robot, sitting.simulated.true_eyes, spin.eyes)
        summary["true_angle_error_deg"] = round(true_deg, 4)
        lines.append(f"Against the simulator's truth it is {true_deg:.3f}.")
    lines += ["Not observed, and left as stated:", *(f"  - {line}" for line in spin.unobserved), *spin.advice]
    if spin.good:
        lines.append(sitting.keep({"cameras": cameras}, lens_files))
    else:
        lines.append(
            f"That is over {MAX_ANGLE_ERROR_DEG} degrees, so {ring_path} is unchanged. Stand more towers "
            "round the robot, spread evenly and 0.6 to 1.5 m away, and try again."
        )
    click.echo(json.dumps(summary) if as_json else "\n".join(lines))
    if not spin.good:
        raise click.exceptions.Exit(1)
