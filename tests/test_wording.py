import ast
import pickle
import re
from pathlib import Path

import fourwire
from fourwire.wording import Message, distinct

PACKAGE = Path(fourwire.__file__).parent
FLAG = re.compile(r"(?<![\w-])--[a-z]{2}")
WITH_OWN_FLAGS = ("cli", "report", "studies")  # commands, and pages with CSS and command lines


def texts(path):
    tree = ast.parse(path.read_text(encoding="utf-8"))
    docstrings = {id(node.value) for node in ast.walk(tree) if isinstance(node, ast.Expr)}
    for node in ast.walk(tree):
        if isinstance(node, ast.Constant) and id(node) not in docstrings:
            yield node.lineno, str(node.value)


def test_no_message_of_the_library_names_a_flag():
    """It writes the keyword in backticks, which the command line rewrites: see `wording`."""
    found = [
        f"{path.relative_to(PACKAGE)}:{line}: {text}"
        for path in sorted(PACKAGE.rglob("*.py"))
        if path.relative_to(PACKAGE).parts[0] not in WITH_OWN_FLAGS
        for line, text in texts(path)
        if " " in text and FLAG.search(text)  # a flag by itself is a key of a stored file
    ]
    assert not found, "\n".join(found)


def test_a_topic_is_said_once_and_others_are_kept_however_they_begin():
    start = "the readings of this feeder do not determine the voltage at bus "
    again = pickle.loads(pickle.dumps(Message("sigma 3°", "angles")))
    messages = [Message("sigma 2°", "angles"), start + "1", again, start + "2", start + "1"]
    assert distinct(messages) == ("sigma 2°", start + "1", start + "2")
