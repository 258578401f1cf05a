"""A Yahboom Rosmaster: an X3 under a mecanum drive, an X1 under a differential one."""

import math
import struct

from msgspec.structs import replace

from firmware_bridge.codecs.codec import Every
from firmware_bridge.codecs.yahboom import FROM_BOARD, TO_BOARD, X1, X3, Frames, frame
from firmware_bridge.emulators.board import BATTERY_V, Emulator
from firmware_bridge.motors import Twist
from firmware_bridge.settings import Drive
from firmware_bridge.wheels import to_twist, to_wheels

REPORT_S = 0.041
CLIP_MPS = 1.0


class YahboomBoard(Emulator):
    def __init__(self, drive: Drive) -> None:
        super().__init__(replace(drive, wheel_scale=1.0), timeout_s=math.inf)
        self.model = X3 if drive.kind == "mecanum" else X1
        self._frames = Frames(TO_BOARD)
        self._reporting = True
        self._report = Every(REPORT_S)

    def answer(self, data: bytes) -> bytes:
        said = b""
        for function, payload in self._frames.feed(data):
            if function == 0x12 and len(payload) == 7:
                twist = Twist(*(value / 1000 for value in struct.unpack("<xhhh", payload)))
                self.wheels_mps = tuple(
                    min(max(v, -CLIP_MPS), CLIP_MPS) for v in to_wheels(self.drive, twist)
                )
                self.fed_s = self.now_s
            elif function == 0x0F and payload == b"\x5f":
                self.time_out()
            elif function == 0x01 and payload:
                self._reporting = bool(payload[0])
            elif function == 0x50 and payload[:1] == b"\x15":
                said += frame(0x15, bytes([self.model, 0]), FROM_BOARD)
        if self._reporting and self._report.due(self.now_s):
            twist = to_twist(self.drive, self.sense(self.wheels_mps))
            speeds = (round(1000 * v) for v in (twist.forward_mps, twist.left_mps, twist.turn_radps))
            fields = struct.pack("<HHHB", *(speed % 2**16 for speed in speeds), round(BATTERY_V * 10))
            said += frame(0x0A, fields, FROM_BOARD)
        return said
