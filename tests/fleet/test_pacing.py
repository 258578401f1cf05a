from types import SimpleNamespace

import pytest

from onboard.remote.pacing import between_ticks


def test_paced_work_keeps_clear_of_each_tick_and_goes_on_if_the_loop_hangs(monkeypatch):
    clock, worked_s = SimpleNamespace(now_s=10.0), []
    clock.monotonic = lambda: clock.now_s
    clock.sleep = lambda span_s: setattr(clock, "now_s", clock.now_s + span_s + 1e-6)
    monkeypatch.setattr("onboard.remote.pacing.time", clock)

    def work():
        worked_s.append(clock.now_s - 10)
        clock.now_s += 0.007

    with between_ticks(lambda: 10.0, 0.1):
        for _ in range(90):
            work()
    assert max(at_s % 0.1 for at_s in worked_s) < 0.06
    assert worked_s[-1] == pytest.approx(0.956, abs=0.001)
