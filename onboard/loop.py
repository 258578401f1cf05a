"""The control loop: read every input once, decide, drive, and only then tell the others."""

from collections.abc import Sequence
from typing import Protocol

from firmware_bridge.motors import STOP, Motors
from onboard.control.controller import Controller
from onboard.control.messages import Inputs
from onboard.tick import Operator, Tick, Timing, Watcher
from onboard.ticker import Ticker
from onboard.vision.sight import Sight

# A tick takes under a millisecond. One that took this long was suspended midway, and its command is old.
SUSPENDED_S = 0.25


class Sights(Protocol):
    def latest(self) -> tuple[Sight, ...]:
        """The newest of each camera. Never blocks."""

    def work_s(self) -> float:
        """The slowest camera's work on its newest frame."""


def run_loop(
    ticker: Ticker,
    eyes: Sights,
    controller: Controller,
    motors: Motors,
    operator: Operator,
    watchers: Sequence[Watcher],
) -> None:
    """Runs until the ticker stops or something raises. Either way the last command is a stop."""
    clock = ticker.clock
    try:
        for due_s in ticker:
            sights = eyes.latest()  # before the clock is read, so that no frame is from the future
            inputs = Inputs(clock(), sights, motors.feedback(), operator.wish())
            command = controller.step(inputs)
            decided_s = clock()
            motors.drive(command.twist if decided_s - inputs.now_s < SUSPENDED_S else STOP)
            timing = Timing(
                inputs.now_s - due_s, eyes.work_s(), decided_s - inputs.now_s, clock() - decided_s
            )
            tick = Tick(inputs, command, timing)
            for watcher in watchers:
                watcher.write(tick)
    finally:
        motors.drive(STOP)
