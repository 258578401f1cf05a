"""The laptop's end of the robots' API."""
