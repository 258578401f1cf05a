"""Text from a robot or a file, on its way to a terminal."""


def printable(text: str) -> str:
    """With no escape sequence, line break or change of direction left in it."""
    return "".join(character if character.isprintable() else "\ufffd" for character in text)
