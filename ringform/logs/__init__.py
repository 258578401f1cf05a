"""Flight logs on the laptop: reading, repair, replay and reports."""
