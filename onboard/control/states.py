"""The state machine. Each tick has one cause; its row gives the state, what the wheels may do, and why."""

# ruff: noqa: E501 - the table is easier to read with one row to a line

from enum import Enum
from typing import NamedTuple

from onboard.control.messages import State


class May(Enum):
    STAND = "stand"
    TURN = "turn"
    DRIVE = "drive"


class Cause(Enum):
    STOPPED = "stopped"
    NOT_STARTED = "not started"
    CONNECTING = "connecting"
    MOTORS = "motors"
    NO_FRAME_YET = "no frame yet"
    CAMERA = "camera"
    NOT_FINITE = "not finite"
    DOUBLED = "doubled"
    LOOKING_ROUND = "looking round"
    LOST = "lost"
    SWEEPING = "sweeping"
    PARKING = "parking"
    MISSING = "missing"
    AIMING = "aiming"
    STEPPING = "stepping"
    TURNING_ASIDE = "turning aside"
    STEPPING_ASIDE = "stepping aside"
    NARROW_VIEW = "narrow view"
    WRONG_WAY = "wrong way"
    STUCK = "stuck"
    UNCLOSED = "unclosed"
    AT_ANGLE = "at angle"
    NEAR_ANGLE = "near angle"
    BACKING = "backing"
    TOO_CLOSE = "too close"
    TOO_FAR = "too far"
    OFF_ANGLE = "off angle"


class Row(NamedTuple):
    state: State
    may: May
    reason: str  # {who}: the robot concerned; {detail}: a device's own words; angles in degrees


_CHECK = "check each robot's calibration, and the angles in the ring file"

# The first cause that holds wins, from the top. `seeking` moves between the rows of the second group.
# fmt: off
TABLE = {
    Cause.STOPPED:        Row(State.WAITING,   May.STAND, "Stopped by the operator. `ringform fleet start` resumes."),
    Cause.NOT_STARTED:    Row(State.WAITING,   May.STAND, "Waiting for `ringform fleet start`."),
    Cause.CONNECTING:     Row(State.WAITING,   May.STAND, "Connecting to the motor board."),
    Cause.MOTORS:         Row(State.FAULT,     May.STAND, "Motors: {detail}"),
    Cause.NO_FRAME_YET:   Row(State.WAITING,   May.STAND, "Waiting for the camera's first frame."),
    Cause.CAMERA:         Row(State.FAULT,     May.STAND, "{detail}"),
    Cause.NOT_FINITE:     Row(State.FAULT,     May.STAND, "A number was not finite. Please report the flight log."),
    Cause.DOUBLED:        Row(State.BLOCKED,   May.STAND, "Robot {who}'s tags are in two places. "
                                                          "Remove the duplicate, or cover the mirror or screen."),
    Cause.LOOKING_ROUND:  Row(State.SEARCHING, May.TURN,  "Looking round for robots on its blind side."),

    Cause.LOST:           Row(State.SEARCHING, May.STAND, "Robot {who} is not in view."),
    Cause.SWEEPING:       Row(State.SEARCHING, May.TURN,  "Turning to look for robot {who}."),
    Cause.PARKING:        Row(State.SEARCHING, May.TURN,  "Turning to where robot {who} should be."),
    Cause.MISSING:        Row(State.WAITING,   May.STAND, "Cannot find robot {who}; will look again. Put it within "
                                                          "{range_m:.1f} m with its tower in plain sight."),
    Cause.AIMING:         Row(State.GATHERING, May.TURN,  "Saw both neighbors, but not at once. Facing between them."),
    Cause.STEPPING:       Row(State.GATHERING, May.DRIVE, "Making a short move to fit both neighbors in view."),
    Cause.TURNING_ASIDE:  Row(State.GATHERING, May.TURN,  "Another robot hides robot {who}. Turning to step aside."),
    Cause.STEPPING_ASIDE: Row(State.GATHERING, May.DRIVE, "Another robot hides robot {who}. Stepping aside."),
    Cause.NARROW_VIEW:    Row(State.BLOCKED,   May.STAND, "The field of view cannot hold two neighbors {target:.0f} "
                                                          "degrees apart. `ringform check` names a lens that can."),

    Cause.WRONG_WAY:      Row(State.BLOCKED,   May.STAND, "This corner bends the wrong way. Unless the neighbors turn "
                                                          "it out, the robots stand the other way round from the ring "
                                                          "file: reverse their order. Interior angles need robots "
                                                          "numbered clockwise, seen from above."),
    Cause.STUCK:          Row(State.BLOCKED,   May.STAND, "Driving does not move the robot; will try again. "
                                                          "Check that it is on the floor and free."),
    Cause.UNCLOSED:       Row(State.BLOCKED,   May.STAND, "The angles cannot close: {error:.1f} degrees remain however "
                                                          f"far the robots drive. Please {_CHECK}."),
    Cause.AT_ANGLE:       Row(State.RESTING,   May.STAND, "At its angle of {target:.4g} degrees."),
    Cause.NEAR_ANGLE:     Row(State.RESTING,   May.STAND, "At its angle, but for {error:.1f} degrees that the ring "
                                                          "cannot close. A better calibration would remove them."),
    Cause.TOO_CLOSE:      Row(State.BLOCKED,   May.TURN,  "Too close to robot {who} to go on. Spread the robots out; "
                                                          f"if the whole ring has shrunk, {_CHECK}."),
    Cause.TOO_FAR:        Row(State.BLOCKED,   May.TURN,  "Any farther and robot {who} would be lost. Bring the robots "
                                                          f"closer; if the whole ring has grown, {_CHECK}."),
    Cause.BACKING:        Row(State.GATHERING, May.DRIVE, "Backing away, in case a robot is too near to be read."),
    Cause.OFF_ANGLE:      Row(State.FORMING,   May.DRIVE, "Driving to its angle of {target:.4g} degrees."),
}
# fmt: on
