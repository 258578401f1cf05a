"""One codec for each wire protocol. None has a port, a thread or a clock."""
