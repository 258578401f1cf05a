"""The simulated world: robots, cameras, sweeps and hardware in the loop."""
