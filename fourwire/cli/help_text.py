"""`--help` as plain text. Typer's own tables cut long option names to fit the terminal."""

from typing import Any

from typer.core import TyperCommand


class PlainCommand(TyperCommand):
    """Lists the options under the titles of their panels, which plain Typer leaves out."""

    def format_options(self, ctx: Any, formatter: Any) -> None:
        sections: dict[str, list[tuple[str, str]]] = {"Arguments": [], "Options": []}
        for parameter in self.get_params(ctx):
            if record := parameter.get_help_record(ctx):
                usual = "Arguments" if parameter.param_type_name == "argument" else "Options"
                title = getattr(parameter, "rich_help_panel", None) or usual
                text = record[1].replace("\\[", "[")  # Typer 0.16 escapes it for Rich even here
                sections.setdefault(title, []).append((record[0], text))
        for title, records in sections.items():
            if records:
                with formatter.section(title):
                    formatter.write_dl(records, col_max=24)
