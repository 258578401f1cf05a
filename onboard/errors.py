class BadInput(Exception):
    """Something that the user gave is wrong. The message says what, where, and what to do.

    The command line prints it without a traceback and exits with status 2.
    """
