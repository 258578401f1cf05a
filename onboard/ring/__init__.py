"""The ring file."""
