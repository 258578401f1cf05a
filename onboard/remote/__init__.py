"""The HTTP API through which a laptop watches, starts and stops a robot."""
