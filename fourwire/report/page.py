"""One self-contained HTML page, with nothing to fetch. All text is escaped.

Only a page with charts has scripts, and its text and tables read without them.
"""

import base64
import json
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from html import escape
from importlib import resources
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from fourwire.estimation.verdict.judgement import GOOD, POOR
from fourwire.grid.network import Network
from fourwire.wording import counted

if TYPE_CHECKING:
    from matplotlib.figure import Figure

POLICY = "default-src 'none'; img-src data: blob:; style-src 'unsafe-inline'"
BAD, DOUBT, FINE, PLAIN = "bad", "doubt", "fine", "plain"
SIGNS = {BAD: "✕ ", DOUBT: "! ", FINE: "✓ ", PLAIN: ""}  # so that no state rests on colour alone

FIT_STATES = {GOOD: FINE, POOR: BAD}  # any other verdict is a doubt
Wording = Callable[[str], str]  # a command names flags where a message has Python's keywords


@dataclass(frozen=True)
class Card:
    title: str
    figure: str
    place: str = ""
    details: Sequence[str] = ()
    state: str = PLAIN
    alarm: str = ""  # its words in the page's headline
    # Where a click takes the map: `layer`, `bus`, `branch` and `time`. A `text` is marked there.
    target: dict[str, Any] | None = None


class Page:
    """Add parts from top to bottom, then take `html()`."""

    def __init__(self, title: str, subtitle: str = "", worded: Wording = str) -> None:
        self._title, self._worded = escape(title), worded
        self._data: dict[str, Any] = {}
        self._parts = [f"<h1>{self._title}</h1>"]
        if subtitle:
            self._parts.append(f'<p class="subtitle">{escape(subtitle)}</p>')

    def heading(self, text: str, level: int = 2, *, for_charts: bool = False) -> None:
        hidden = ' class="scripted"' * for_charts
        self._parts.append(f"<h{level}{hidden}>{escape(text)}</h{level}>")

    def banner(self, text: str, state: str) -> None:
        self._parts.append(f'<p class="banner {state}">{SIGNS[state]}{escape(text)}</p>')

    def cards(self, cards: Iterable[Card]) -> None:
        self._parts.append(f'<section class="cards">{"".join(map(_card, cards))}</section>')

    def explorer(self, data: Mapping[str, Any]) -> None:
        self._data["explorer"] = data
        self._parts.append(_asset("explorer.html"))

    def charts(self, charts: Sequence[Mapping[str, Any]]) -> None:
        """Side by side, each as Plotly's `data` and `layout`."""
        self._data.setdefault("charts", []).extend(charts)
        boxes = (
            f'<div class="chart" style="height:{x["layout"]["height"]}px"></div>' for x in charts
        )
        self._parts.append(f'<div class="charts scripted">{"".join(boxes)}</div>')

    def caption(self, text: str) -> None:
        """Of the charts above it."""
        self._parts.append(f'<p class="caption scripted">{escape(self._worded(text))}</p>')

    def text(self, text: str) -> None:
        self._parts.append(f"<p>{escape(text)}</p>")

    def warning(self, text: str) -> None:
        self._parts.append(f'<p class="warning">{escape(self._worded(text))}</p>')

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

    def figure(self, figure: "Figure", caption: str = "") -> None:
        from fourwire.report.style import png_bytes

        data = base64.b64encode(png_bytes(figure)).decode()
        self._parts.append(
            f'<figure><img alt="{escape(caption)}" src="data:image/png;base64,{data}">'
            f"<figcaption>{escape(caption)}</figcaption></figure>"
        )

    def html(self) -> str:
        policy = POLICY + "; script-src 'unsafe-inline'" * bool(self._data)
        return "\n".join(
            [
                '<!DOCTYPE html>\n<html lang="en">\n<head>\n<meta charset="utf-8">',
                f'<meta http-equiv="Content-Security-Policy" content="{policy}">',
                '<meta name="viewport" content="width=device-width, initial-scale=1">',
                f"<title>{self._title}</title>\n<style>{_asset('page.css')}</style>",
                "</head>\n<body>\n<main>",
                *self._parts,
                "</main>",
                *self._scripts(),
                "</body>\n</html>\n",
            ]
        )

    def _scripts(self) -> list[str]:
        if not self._data:
            return []
        from plotly.offline import get_plotlyjs

        # With no "<" in it, no name can end the element.
        data = json.dumps(self._data, separators=(",", ":"), allow_nan=False).replace(
            "<", r"\u003c"
        )
        own = (_asset(name) for name in ("charts.js", "grid.js", "views.js", "explorer.js"))
        return [
            f'<script type="application/json" id="data">{data}</script>',
            *(f"<script>{code}</script>" for code in (get_plotlyjs(), *own)),
        ]


def network_size(network: Network) -> str:
    return f"{counted(len(network.buses), 'bus')}, {counted(len(network.loads), 'customer')}"


def _asset(name: str) -> str:
    return (resources.files("fourwire.report") / "assets" / name).read_text(encoding="utf-8")


def _card(card: Card) -> str:
    target = f' data-target="{escape(json.dumps(card.target))}"' * bool(card.target)
    details = "".join(f"<p>{escape(detail)}</p>" for detail in card.details if detail)
    return (
        f'<div class="card {card.state}"{target}><h2>{SIGNS[card.state]}{escape(card.title)}</h2>'
        f'<p class="figure"><b>{escape(card.figure)}</b> {escape(card.place)}</p>{details}</div>'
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
