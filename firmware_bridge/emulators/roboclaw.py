"""One RoboClaw, or the two of a mecanum base on one line."""

import math
import struct

from firmware_bridge.codecs.roboclaw import ACK, FIRST_ADDRESS, crc
from firmware_bridge.emulators.board import BATTERY_V, Emulator
from firmware_bridge.settings import Drive
from firmware_bridge.wheels import counts_per_m

PACKET_BYTES = {14: 5, 15: 2, 21: 2, 24: 2, 37: 12, 79: 2}
PACKET_GAP_S = 0.01


class RoboClawBoard(Emulator):
    """Any sound packet feeds the timeout, which is off until it is set. The two units share one."""

    def __init__(self, drive: Drive) -> None:
        super().__init__(drive, timeout_s=math.inf)
        self._counts_per_m = counts_per_m(drive)
        self._tenths = [0] * (len(self.wheels_mps) // 2)
        self._held = b""
        self._byte_s = -math.inf

    def answer(self, data: bytes) -> bytes:
        if not data:
            return b""
        held = (self._held if self.now_s - self._byte_s <= PACKET_GAP_S else b"") + data
        self._byte_s, said = self.now_s, b""
        while len(held) >= 2:
            size = PACKET_BYTES.get(held[1], 1) if held[0] & 0xF8 == FIRST_ADDRESS else 1
            if len(held) < size:
                break
            packet, held = held[:size], held[size:]
            unit = packet[0] - FIRST_ADDRESS
            if size > 1 and unit < len(self._tenths) and (size == 2 or crc(packet[:-2]) == packet[-2:]):
                self.fed_s = self.now_s
                said += self._read(unit, packet) if size == 2 else self._write(unit, packet[1], packet[2:-2])
        self._held = held
        return said

    def _write(self, unit: int, code: int, fields: bytes) -> bytes:
        if code == 14:
            self._tenths[unit] = fields[0]
            self.timeout_s = max(self._tenths) / 10 if all(self._tenths) else math.inf
        else:
            pair = tuple(counts / self._counts_per_m for counts in struct.unpack(">ii", fields))
            self.wheels_mps = self.wheels_mps[: 2 * unit] + pair + self.wheels_mps[2 * unit + 2 :]
        return ACK

    def _read(self, unit: int, request: bytes) -> bytes:
        speeds = self.sense(self.wheels_mps)[2 * unit : 2 * unit + 2]
        fields = {
            15: bytes([self._tenths[unit]]),
            21: b"Emulated Roboclaw 2x7a\n\0",
            24: round(BATTERY_V * 10).to_bytes(2),
            79: struct.pack(">ii", *(round(speed * self._counts_per_m) for speed in speeds)),
        }[request[1]]
        return fields + crc(request + fields)
