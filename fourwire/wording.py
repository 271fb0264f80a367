"""The parts of messages. Users' names and cells are never quoted at unbounded length.

A message names an option as Python does, in backticks, like `root` or `source="free"`, and a
function like `fw.diagnose`. The command line rewrites those as its flags and commands.
"""

from collections.abc import Iterable, Sequence
from html import escape

SHOWN_CHARACTERS = 60
REPORT = "report.html"


class Message(str):
    """A warning or note whose figures may differ between batches, and that is to be said once."""

    topic: str

    def __new__(cls, text: str, topic: str = "") -> "Message":
        message = super().__new__(cls, text)
        message.topic = topic or text
        return message


def topic_of(message: str) -> str:
    """A plain string is its own topic."""
    return message.topic if isinstance(message, Message) else message


def distinct(messages: Iterable[str]) -> tuple[str, ...]:
    """The first message of each topic."""
    first: dict[str, str] = {}
    for message in messages:
        first.setdefault(topic_of(message), message)
    return tuple(first.values())


def some_names(names: Sequence[str], most: int) -> str:
    """Like `a, b and 3 more`."""
    rest = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(names[:most]) + rest


def counted(count: int, noun: str) -> str:
    """Like `1 bus` and `1,200 buses`."""
    ending = "" if count == 1 else "es" if noun.endswith(("s", "ch")) else "s"
    return f"{count:,} {noun}{ending}"


def sentence(message: str) -> str:
    return f"{message[0].upper()}{message[1:]}."


def html_summary(title: str, rows: Iterable[tuple[str, str]]) -> str:
    """For a notebook: a title over labelled lines."""
    cells = "".join(
        f'<tr><th style="text-align:left">{escape(label)}</th>'
        f'<td style="text-align:left">{escape(text)}</td></tr>'
        for label, text in rows
        if text
    )
    return f"<div><b>{escape(title)}</b><table>{cells}</table></div>"


def shown(text: str, length: int = SHOWN_CHARACTERS) -> str:
    """A cell as a message may quote it."""
    text = "".join(character for character in text[: length + 1] if character.isprintable())
    return text if len(text) <= length else text[:length] + "..."
