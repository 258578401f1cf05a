"""The CPU for a simulated second at `robot` level: 100 robots beside 10."""

import time
from pathlib import Path

from onboard.ring.load import parse_ring
from sim.simulation import Simulation

ROUNDS = 10
STEPS = 30


def ring_of(count):
    text = f"""
        formation = {{ angles_deg = {[180 - 360 / count] * count}, law = "signed" }}
        cameras = [{{ lens = {{ fov_deg = 240 }} }}]
    """
    return parse_ring(text, Path("ring.toml"))


def main():
    simulations = {count: Simulation(ring_of(count), "robot", 0) for count in (10, 100)}
    cpu_s = dict.fromkeys(simulations, 0.0)
    for _ in range(ROUNDS):
        for count, simulation in simulations.items():
            began_s = time.process_time()
            for _ in range(STEPS):
                simulation.step()
            cpu_s[count] += time.process_time() - began_s
    for count, simulation in simulations.items():
        print(f"{count:3} robots: {cpu_s[count] / simulation.time_s * 1e3:.0f} ms for each simulated second")
    print(f"ratio: {cpu_s[100] / cpu_s[10]:.1f}")


if __name__ == "__main__":
    main()
