"""Our bytes against those that the vendors' own libraries and firmware gave."""

import json

import pytest

from firmware_bridge.motors import Twist
from firmware_bridge.protocols import CODECS
from firmware_bridge.settings import Drive
from firmware_bridge.wheels import to_twist, to_wheels

# One count a metre, so that speeds are the vendors' own numbers.
UNIT = {"wheel_radius_m": 0.5, "counts_per_turn": 3.141592653589793}


@pytest.fixture(scope="module")
def vectors(data):
    table = json.loads((data / "motor_vectors.json").read_text())

    def find(board, **wanted):
        found = next(v for v in table[board]["vectors"] if wanted.items() <= v.items())
        return tuple(bytes.fromhex(found.get(key, "")) for key in ("tx_hex", "rx_hex"))

    return find


def test_waveshare_sends_the_vendors_lines(vectors):
    codec = CODECS["waveshare"](Drive())
    assert codec.command((0.2, -0.2), 0) == [vectors("waveshare", args=[0.2, -0.2])[0]]
    assert codec.stop() == codec.command((0.0, -0.0), 0) == [vectors("waveshare", meaning="stop")[0]]
    meanings = [
        "heartbeat 300 ms",
        "echo off",
        "feedback interval 50 ms",
        "feedback stream on",
        "one feedback line",
    ]
    assert codec.greeting() == codec.upkeep(0) == [vectors("waveshare", meaning=m)[0] for m in meanings]


@pytest.mark.parametrize("speeds", [(0, 0), (1000, -1000), (-1, 2500)])
def test_roboclaw_sends_the_vendors_speeds(vectors, speeds):
    codec = CODECS["roboclaw"](Drive(**UNIT))
    assert codec.command(speeds, 0) == [vectors("roboclaw", call="SpeedM1M2", args=[128, *speeds])[0]]


def test_roboclaw_sends_the_rear_wheels_to_the_second_address(vectors):
    frames = CODECS["roboclaw"](Drive(kind="mecanum", **UNIT)).command((1000, -1000, 123456, -654321), 0)
    assert frames == [vectors("roboclaw", args=a)[0] for a in ([128, 1000, -1000], [129, 123456, -654321])]


def test_roboclaw_sets_its_timeout_as_the_vendor_does(vectors, monkeypatch):
    monkeypatch.setattr("firmware_bridge.codecs.roboclaw.TIMEOUT_TENTHS", 2)  # the vector's
    assert (
        vectors("roboclaw", call="SetTimeout", args=[128, 0.2])[0] in CODECS["roboclaw"](Drive()).greeting()
    )


def test_roboclaw_asks_and_reads_as_the_vendor_does(vectors):
    codec = CODECS["roboclaw"](Drive(**UNIT))
    ours = codec.greeting() + codec.upkeep(0)
    for call in ("ReadVersion", "GetTimeout", "GetISpeeds", "ReadMainBatteryVoltage"):
        request, reply = vectors("roboclaw", call=call)
        assert request in ours
        codec.sent(request, 0)
        for byte in reply:
            codec.receive(bytes([byte]), 0)
    assert codec.identity == "USB Roboclaw 2x7a v4.1.34"
    assert codec.reading.wheels_mps == pytest.approx((900, -900))
    assert codec.battery_v == 12.4


def test_ros_arduino_bridge_talks_as_the_firmware_does(vectors):
    codec = CODECS["ros_arduino_bridge"](Drive(**UNIT))
    pairs = [vectors("ros_arduino_bridge", tx_text=text) for text in ("m 0 0\r", "b\r", "e\r", "m 40 -20\r")]
    ours = codec.stop() + codec.greeting() + codec.command((40 / 0.033, -20 / 0.033), 0)
    assert ours == [request for request, _ in pairs]
    codec.receive(b"".join(reply for _, reply in pairs), 0)
    assert codec.identity


@pytest.mark.parametrize("motion", [(0, 0, 0), (0.2, 0, 0), (0, -0.25, 0), (0.1, 0.2, -0.5), (-1, 1, 5)])
def test_yahboom_sends_the_vendors_motion(vectors, motion):
    drive = Drive(kind="mecanum")
    frames = CODECS["yahboom"](drive).command(to_wheels(drive, Twist(*motion)), 0)
    assert frames == [vectors("yahboom_rosmaster", call="set_car_motion", args=list(motion))[0]]


def test_yahboom_stops_greets_and_reads_as_the_vendor_does(vectors):
    drive = Drive(kind="mecanum")
    codec = CODECS["yahboom"](drive)
    calls = [
        "set_car_motion",
        "reset_car_state",
        "get_car_type_from_machine",
        "get_version",
        "set_auto_report_state",
    ]
    assert codec.stop() + codec.greeting() == [vectors("yahboom_rosmaster", call=call)[0] for call in calls]
    codec.receive(b"".join(vectors("yahboom_rosmaster", call=f"report {n}")[1] for n in ("0x0d", "0x0a")), 0)
    twist = to_twist(drive, codec.reading.wheels_mps)
    assert (twist.forward_mps, twist.left_mps, twist.turn_radps) == pytest.approx((0.2, -0.1, 0.5))
    assert codec.battery_v == 12.1
