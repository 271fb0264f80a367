"""One self-contained HTML page: no script, no link, nothing to fetch. All text is escaped."""

import base64
import io
import warnings
from collections.abc import Iterable, Mapping
from html import escape
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

DOTS_AN_INCH = 130
POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1f2933; background: #fff; margin: 0; }
main { max-width: 1040px; margin: 0 auto; padding: 28px 24px 64px; overflow-wrap: break-word; }
h1 { font-size: 27px; line-height: 1.2; margin: 0 0 6px; }
h2 { font-size: 20px; margin: 36px 0 10px; padding-bottom: 4px; border-bottom: 1px solid #e4e7eb; }
h3 { font-size: 16px; margin: 22px 0 6px; }
p, ul { max-width: 52em; margin: 8px 0; }
.subtitle, figcaption, .caption { color: #52606d; }
figcaption, .caption { font-size: 13.5px; max-width: 62em; }
.warning { background: #fff8e6; border-left: 4px solid #e69f00; padding: 8px 12px; }
figure { margin: 16px 0; break-inside: avoid; }
img { max-width: 100%; height: auto; }
.facts { display: flex; flex-wrap: wrap; gap: 10px; margin: 16px 0; }
.facts div { flex: 1 1 auto; background: #f5f7fa; border-radius: 6px; padding: 9px 13px; }
.facts dt { font-size: 12.5px; color: #52606d; }
.facts dd { font-size: 17px; font-weight: 600; margin: 0; }
.table { overflow-x: auto; margin: 14px 0 6px; }
table { border-collapse: collapse; font-size: 13.5px; font-variant-numeric: tabular-nums; }
th, td { padding: 3px 11px; text-align: left; }
th { vertical-align: bottom; border-bottom: 1px solid #7b8794; }
th.group { text-align: center; border-bottom: 1px solid #cbd2d9; border-inline: 8px solid #fff; }
th.group:empty { border-bottom: none; }
tbody tr:nth-child(even) { background: #f5f7fa; }
.number { text-align: right; }
td.number, td.time { white-space: nowrap; }
"""


class Page:
    """Add parts from top to bottom, then take `html()`."""

    def __init__(self, title: str, subtitle: str = "") -> None:
        self._title = escape(title)
        self._parts = [f"<h1>{self._title}</h1>"]
        if subtitle:
            self._parts.append(f'<p class="subtitle">{escape(subtitle)}</p>')

    def heading(self, text: str, level: int = 2) -> None:
        self._parts.append(f"<h{level}>{escape(text)}</h{level}>")

    def text(self, text: str) -> None:
        self._parts.append(f"<p>{escape(text)}</p>")

    def warning(self, text: str) -> None:
        self._parts.append(f'<p class="warning">{escape(text)}</p>')

    def bullets(self, items: Iterable[str]) -> None:
        if listed := "".join(f"<li>{escape(item)}</li>" for item in items):
            self._parts.append(f"<ul>{listed}</ul>")

    def facts(self, facts: Mapping[str, object]) -> None:
        """A row of tiles, each a label and a headline figure."""
        tiles = "".join(
            f"<div><dt>{escape(label)}</dt><dd>{escape(_formatted(value))}</dd></div>"
            for label, value in facts.items()
        )
        self._parts.append(f'<dl class="facts">{tiles}</dl>')

    def table(
        self,
        frame: pd.DataFrame,
        caption: str = "",
        *,
        formats: Mapping[Any, str] | str | None = None,
        max_rows: int = 200,
    ) -> None:
        """The columns of `frame`, without its index. Two levels of columns give a grouped header.

        `formats` is a specification like ".3f", for all columns of floats or by column.
        """
        shown = frame.head(max_rows)
        kinds = [_cell_class(dtype) for dtype in shown.dtypes]
        specs = [formats.get(c) if isinstance(formats, Mapping) else formats for c in shown.columns]
        names = shown.columns.get_level_values(-1)
        head = _row("th", kinds, map(str, names))
        if shown.columns.nlevels > 1:
            head = _group_row(list(shown.columns.get_level_values(0))) + head
        body = "".join(
            _row("td", kinds, map(_formatted, row, specs))
            for row in shown.itertuples(index=False, name=None)
        )
        self._parts.append(
            f'<div class="table"><table><thead>{head}</thead><tbody>{body}</tbody></table></div>'
        )
        if len(frame) > max_rows:
            caption = f"{caption} The first {max_rows:,} of {len(frame):,} rows."
        if caption:
            self._parts.append(f'<p class="caption">{escape(caption.strip())}</p>')

    def figure(self, figure: Figure, caption: str = "") -> None:
        picture = io.BytesIO()
        with warnings.catch_warnings():
            # A name in a script that the font lacks is drawn as boxes; the tables still show it.
            warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not")
            figure.savefig(picture, format="png", dpi=DOTS_AN_INCH, metadata={"Software": None})
        data = base64.b64encode(picture.getvalue()).decode()
        self._parts.append(
            f'<figure><img alt="{escape(caption)}" src="data:image/png;base64,{data}">'
            f"<figcaption>{escape(caption)}</figcaption></figure>"
        )

    def html(self) -> str:
        return "\n".join(
            [
                '<!DOCTYPE html>\n<html lang="en">\n<head>\n<meta charset="utf-8">',
                f'<meta http-equiv="Content-Security-Policy" content="{POLICY}">',
                '<meta name="viewport" content="width=device-width, initial-scale=1">',
                f"<title>{self._title}</title>\n<style>{STYLE}</style>\n</head>\n<body>\n<main>",
                *self._parts,
                "</main>\n</body>\n</html>\n",
            ]
        )


def grouped_columns(rows: list[dict[tuple[str, str], Any]]) -> pd.DataFrame:
    """Rows whose keys are (group, heading), as a table with a grouped header."""
    frame = pd.DataFrame(rows)
    return frame.set_axis(pd.MultiIndex.from_tuples(frame.columns), axis=1)


def _cell_class(dtype: Any) -> str:
    return ' class="number"' if dtype.kind in "iuf" else ' class="time"' * (dtype.kind == "M")


def _row(tag: str, attributes: list[str], cells: Iterable[str]) -> str:
    pairs = zip(attributes, cells, strict=True)
    return "<tr>" + "".join(f"<{tag}{a}>{escape(cell)}</{tag}>" for a, cell in pairs) + "</tr>"


def _group_row(groups: list[Any]) -> str:
    starts = [k for k in range(len(groups)) if k == 0 or groups[k] != groups[k - 1]]
    cells = (
        f'<th class="group" colspan="{stop - start}">{escape(str(groups[start]))}</th>'
        for start, stop in zip(starts, [*starts[1:], len(groups)], strict=True)
    )
    return f"<tr>{''.join(cells)}</tr>"


def _formatted(value: Any, spec: str | None = None) -> str:
    if pd.api.types.is_scalar(value) and pd.isna(value):
        return "–"
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    if isinstance(value, int | np.integer):
        return f"{value:,}"
    if isinstance(value, float | np.floating):
        text = format(value, spec or (",.0f" if 1e4 <= abs(float(value)) < 1e12 else ".4g"))
        is_negative_zero = text.startswith("-") and not text.strip("-0.%")
        return text[1:] if is_negative_zero else text
    return str(value)
