"""Many seeded simulations over any keys of the ring file."""
