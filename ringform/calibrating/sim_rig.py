"""One robot of a simulated ring as a calibration's Rig. The others stand where the ring starts."""

from calibration.motion.eye import Eye
from firmware_bridge.motors import Twist
from onboard.cameras.camera import Image
from onboard.ring.ring import Ring, Robot
from ringform.calibrating.cameras import rpy_of
from ringform.calibrating.entry import Entry, number, numbers
from sim.simulation import Simulation


class SimRig:
    def __init__(self, ring: Ring, number: int, seed: int) -> None:
        # The level only chooses the robots' own eyes, which none uses here. `frames` renders at any level.
        self._world = Simulation(ring, "robot", seed, external=range(1, len(ring.robots) + 1))
        self._robot = ring.robot(number)
        body = self._world.bodies[number - 1]
        self.true_eyes = tuple(map(Eye, body.lenses, body.mounts))

    def drive(self, twist: Twist) -> float:
        began_s = self._world.time_s
        self._world.drive(self._robot.number, twist)
        while self._world.time_s - began_s < 0.999 / self._robot.control.rate_hz:
            self._world.step()
        return self._world.time_s - began_s

    def frames(self) -> tuple[Image, ...]:
        return tuple(self._world.frame(self._robot.number, camera) for camera in range(len(self.true_eyes)))

    def close(self) -> None:
        self._world.close()

    def remaining_errors(self, updated: Robot, eyes: tuple[Eye, ...]) -> Entry:
        """[sim] errors are relative to the stated values. These keep the simulated robot as it was built."""
        errors, old, new = self._world.ring.sims[updated.number - 1], self._robot.drive, updated.drive
        left: Entry = {}
        if updated.cameras != self._robot.cameras:
            cameras = [
                {
                    "focal_error": number(true.lens.fx / stated.lens.fx - 1, 6),
                    "mount_error_deg": numbers(rpy_of(true.mount.rotation @ stated.mount.rotation.T), 4),
                    "mount_error_m": numbers(true.mount.position_m - stated.mount.position_m, 6),
                }
                for true, stated in zip(self.true_eyes, eyes, strict=True)
            ]
            left |= {"camera_errors": cameras} if len(cameras) > 1 or errors.camera_errors else cameras[0]
        if new != old:
            wheelbase_m = old.wheelbase_m if old.kind == "mecanum" else 0.0
            widened = (new.track_m + wheelbase_m) / (old.track_m + wheelbase_m)
            left["wheel_error"] = number((1 + errors.wheel_error) * old.wheel_scale / new.wheel_scale - 1, 6)
            left["track_error"] = number((1 + errors.track_error) / widened - 1, 6)
        return left
