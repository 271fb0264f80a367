"""Users' names and cells as a message may quote them: never of unbounded length."""

from collections.abc import Sequence

SHOWN_CHARACTERS = 60


def some_names(names: Sequence[str], most: int) -> str:
    """Like `a, b and 3 more`."""
    rest = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(names[:most]) + rest


def counted(count: int, noun: str) -> str:
    """Like `1 bus` and `1,200 buses`."""
    ending = "" if count == 1 else "es" if noun.endswith("s") else "s"
    return f"{count:,} {noun}{ending}"


def shown(text: str, length: int = SHOWN_CHARACTERS) -> str:
    """A cell as a message may quote it."""
    text = "".join(character for character in text[: length + 1] if character.isprintable())
    return text if len(text) <= length else text[:length] + "..."
