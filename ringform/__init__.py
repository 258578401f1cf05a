"""The `ringform` command and the tools that run on a laptop."""
