"""From a grey frame to the towers in it."""
