"""What a robot does while it cannot see both neighbors at once.

LOST -> SWEEPING -> saw both  -> AIMING  -> STEPPING -> LOST ...
                                         -> NARROW_VIEW or WRONG_WAY -> SWEEPING ...
                 -> full turn -> PARKING -> MISSING -> SWEEPING ...
                 -> a tower in the way -> TURNING_ASIDE -> STEPPING_ASIDE -> LOST ...
"""

import cmath
import math

from msgspec import Struct

from onboard.control.corner import Corner
from onboard.control.scene import Scene
from onboard.control.states import Cause
from onboard.control.steering import Steering, turn_rate_radps
from onboard.geometry import wrap
from onboard.ring.ring import Robot

# Stand still first: briefly for a neighbor that left the view, longer for one that somebody may be hiding.
PAUSE_S = 0.4
HIDDEN_PAUSE_S = 2.0
WELL_INSIDE_RAD = math.radians(10)
# At 4 ms of exposure this smears a tag by 2 px, well under a cell.
SWEEP_RADPS = math.radians(60)
# More than a turn, for wheels that slip.
SWEEP_RAD = math.radians(400)
AIMED_RAD = math.radians(4)
# A half turn at the slowest permitted rate would take longer, but then the next sweep makes up for it.
AIM_S = 8.0
# A move made from memory is short and slow.
STEP_MPS = 0.08
MIN_STEP_M = 0.03
MAX_STEP_M = 0.15
# One whole face is enough to read a tower, so neighbors fit a little past the view's stated edge.
FIT_SLACK_RAD = math.radians(3)
# A tower hides a neighbor if it is this near to where the target angle puts that one. In a star, the
# nearest tower that does not is 36 degrees off. The robot steps aside only so often before it gives up.
IN_THE_WAY_RAD = math.radians(24)
MAX_SIDESTEPS = 4
# The wait before looking again grows with each failure, up to the second.
RETRY_S = 3.0
MAX_RETRY_S = 15.0


class Search(Struct):
    cause: Cause
    who: int
    until_s: float  # when this phase ends at the latest
    sweep_s: float = 0.0  # when the last sweep began
    heading_rad: float = 0.0  # where a sweep began, or where a turn should end
    direction: float = 1.0  # of a sweep
    guided: bool = False  # a neighbor has shown which way is shorter
    step_mps: tuple[float, float] = (0.0, 0.0)
    failures: int = 0
    sidesteps: int = 0

    @property
    def committed(self) -> bool:
        """Turning moves an off-centre camera, which can show a hidden neighbor only until it turns back."""
        return self.cause in (Cause.TURNING_ASIDE, Cause.STEPPING_ASIDE)


class Seeker:
    def __init__(self, robot: Robot, steering: Steering) -> None:
        self._previous, self._next = robot.previous, robot.next
        self._steering = steering
        self.sweep_radps = min(SWEEP_RADPS, math.radians(robot.drive.max_turn_dps))
        self._step_mps = min(STEP_MPS, robot.drive.max_speed_mps)

    def begin(self, scene: Scene) -> Search:
        who = self._next if scene.towers.in_view(self._previous) else self._previous
        place = scene.around.get(who)
        hidden = place is not None and self._steering.view.margin_rad(cmath.phase(place)) > WELL_INSIDE_RAD
        return Search(Cause.LOST, who, scene.now_s + (HIDDEN_PAUSE_S if hidden else PAUSE_S))

    def step(self, search: Search, scene: Scene) -> tuple[complex, float]:
        """Moves the search on, and gives the velocity and the turn rate that it wants."""
        over = scene.now_s >= search.until_s
        if search.cause is Cause.SWEEPING:
            return 0j, self._sweep(search, scene, over)
        if search.cause in (Cause.AIMING, Cause.PARKING, Cause.TURNING_ASIDE):
            turn_rad = search.heading_rad - scene.odometry.heading_rad
            if abs(turn_rad) > AIMED_RAD and not over:
                return 0j, turn_rate_radps(turn_rad, scene.delay_s)
            if search.cause is Cause.AIMING:
                self._plan_step(search, scene)
            elif search.cause is Cause.TURNING_ASIDE:
                search.cause, search.until_s = Cause.STEPPING_ASIDE, scene.now_s + MAX_STEP_M / self._step_mps
                search.step_mps, search.sidesteps = (self._step_mps, 0.0), search.sidesteps + 1
            else:
                self._wait(search, scene, Cause.MISSING)
        elif search.cause in (Cause.STEPPING, Cause.STEPPING_ASIDE):
            if not over:
                return complex(*search.step_mps), 0.0
            search.cause, search.until_s = Cause.LOST, scene.now_s + PAUSE_S
        elif over:
            self._begin_sweep(search, scene)
        return 0j, 0.0

    def _begin_sweep(self, search: Search, scene: Scene) -> None:
        search.who = self._next if scene.towers.in_view(self._previous) else self._previous
        if self._steering.view.all_round:
            other = self._next if search.who == self._previous else self._previous
            if not (scene.towers.in_view(other) and self._steps_aside(search, scene, other)):
                self._wait(search, scene, Cause.MISSING)
            return
        search.cause, search.sweep_s, search.guided = Cause.SWEEPING, scene.now_s, False
        search.direction = math.copysign(1, scene.around.get(search.who, 0j).imag)
        search.heading_rad = scene.odometry.heading_rad
        search.until_s = scene.now_s + 3 * SWEEP_RAD / self.sweep_radps

    def _sweep(self, search: Search, scene: Scene, over: bool) -> float:
        found = [who for who in (self._previous, self._next) if scene.towers.seen_since(who, search.sweep_s)]
        heading_rad = scene.odometry.heading_rad
        if len(found) == 2:
            corner = Corner.between(scene.around[self._previous], scene.around[self._next])
            self._aim(search, scene, Cause.AIMING, self._steering.turn_needed_rad(corner))
            return 0.0
        if found:
            search.who = self._next if found[0] == self._previous else self._previous
            # Half the target angle, from the neighbor that was found towards the other.
            half_rad = wrap(self._steering.target_rad) / 2 * (1 if found[0] == self._previous else -1)
            if not search.guided:
                search.direction, search.heading_rad, search.guided = (
                    math.copysign(1, half_rad),
                    heading_rad,
                    True,
                )
            if scene.towers.in_view(found[0]) and self._steps_aside(search, scene, found[0]):
                return 0.0
        if over or abs(heading_rad - search.heading_rad) > SWEEP_RAD:
            turn_rad = wrap(cmath.phase(scene.around[found[0]]) + half_rad) if found else 0.0
            self._aim(search, scene, Cause.PARKING, turn_rad)
            return 0.0
        return self.sweep_radps * search.direction

    def _steps_aside(self, search: Search, scene: Scene, found: int) -> bool:
        """Begins a sidestep if the missing neighbor should be in view, and a nearer tower stands there."""
        side = 1 if found == self._previous else -1
        expected = scene.around[found] * cmath.rect(1, side * self._steering.target_rad)
        if (
            search.sidesteps >= MAX_SIDESTEPS
            or scene.towers.glimpsed(search.who)
            or self._steering.view.margin_rad(cmath.phase(expected)) < IN_THE_WAY_RAD
        ):
            return False
        for who, place in scene.around.items():
            in_line = abs(cmath.phase(place / expected)) < IN_THE_WAY_RAD and abs(place) < abs(expected)
            if in_line and who not in (self._previous, self._next) and scene.towers.in_view(who):
                # Towards the other neighbor, which leaves the tower outside this corner, where it belongs.
                aside = place * -1j * side * math.copysign(1, math.pi - self._steering.target_rad)
                self._aim(search, scene, Cause.TURNING_ASIDE, cmath.phase(aside))
                return True
        return False

    def _aim(self, search: Search, scene: Scene, cause: Cause, turn_rad: float) -> None:
        search.cause, search.until_s = cause, scene.now_s + AIM_S
        search.heading_rad = scene.odometry.heading_rad + turn_rad

    def _plan_step(self, search: Search, scene: Scene) -> None:
        steering = self._steering
        if not all(who in scene.around for who in (self._previous, self._next)):
            self._wait(search, scene, Cause.MISSING)
            return
        corner = Corner.between(scene.around[self._previous], scene.around[self._next])
        if steering.margin_rad(steering.target_rad) < -FIT_SLACK_RAD:
            self._wait(search, scene, Cause.NARROW_VIEW)
        elif steering.wrong_way(corner):
            self._wait(search, scene, Cause.WRONG_WAY)
        elif steering.margin_rad(corner.angle_rad) > WELL_INSIDE_RAD:
            # They should both be in view, so one is hidden, and moving would be a guess.
            self._wait(search, scene, Cause.MISSING)
        else:
            # The target fits in view and this angle does not, so the law's direction is the way.
            # Near the target the remembered angle is too rough to give it: narrow the corner.
            error_rad = steering.target_rad - corner.angle_rad
            way = error_rad if abs(error_rad) > WELL_INSIDE_RAD else steering.target_rad - math.pi
            velocity = steering.drivable(corner.bisector * math.copysign(self._step_mps, way), 0.0)
            step_m = min(MAX_STEP_M, max(MIN_STEP_M, abs(error_rad) / corner.opening_radpm))
            search.cause, search.until_s = Cause.STEPPING, scene.now_s + step_m / self._step_mps
            search.step_mps, search.failures = (velocity.real, velocity.imag), 0

    def _wait(self, search: Search, scene: Scene, cause: Cause) -> None:
        search.failures += 1
        search.cause, search.until_s = cause, scene.now_s + min(MAX_RETRY_S, RETRY_S * search.failures)
