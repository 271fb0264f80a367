"""`--help` on a terminal of 80 columns."""

import re

import pytest
import typer

from fourwire.cli import main, make_app


def commands(command, words=()):
    yield pytest.param(words, command, id=" ".join(words) or "fourwire")
    for name, inner in getattr(command, "commands", {}).items():
        yield from commands(inner, (*words, name))


@pytest.mark.parametrize(("words", "command"), list(commands(typer.main.get_command(make_app()))))
def test_every_option_is_listed_whole(words, command, capsys, monkeypatch):
    monkeypatch.setenv("COLUMNS", "80")
    assert main([*words, "--help"]) == 0
    text = capsys.readouterr().out
    flags = {x for option in command.params for x in (*option.opts, *option.secondary_opts)}
    assert {x for x in flags if x.startswith("--")} <= set(re.findall(r"--[\w-]+", text))
    assert not re.search(r"<bool>|\\\[|…|[a-z]\.\.\.$|--[\w-]*-$", text, re.MULTILINE)
    assert max(map(len, text.splitlines())) <= 80
    for option in command.params:
        assert not option.rich_help_panel or f"\n{option.rich_help_panel}:\n" in text
