"""The pure controller: `step(inputs) -> command`."""
