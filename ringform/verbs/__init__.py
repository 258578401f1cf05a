"""One thin module for each verb. Each exposes a click command named `command`."""
