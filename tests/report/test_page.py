from html.parser import HTMLParser

import numpy as np
import pandas as pd

from fourwire.report.page import Page
from fourwire.report.style import label_axes, new_figure, plain

HOSTILE = '<script>alert("x")</script> & $\\frac{$'


class Parsed(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.texts, self.addresses = set(), [], []
        self.feed(html)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.addresses += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.texts.append(data)


def test_users_text_stays_text_everywhere_and_the_page_fetches_nothing():
    page = Page(HOSTILE, HOSTILE)
    for add in (page.heading, page.text, page.warning):
        add(HOSTILE)
    page.bullets([HOSTILE])
    page.facts({HOSTILE: HOSTILE})
    page.table(pd.DataFrame({(HOSTILE, HOSTILE): [HOSTILE]}), HOSTILE)
    figure, (axes,) = new_figure(height=1)
    label_axes(axes, title=plain(HOSTILE), x=plain("母线\x00"))
    page.figure(figure, HOSTILE)
    parsed = Parsed(page.html())
    assert "script" not in parsed.tags
    assert parsed.texts.count(HOSTILE) == 14
    assert [address[:15] for address in parsed.addresses] == ["data:image/png;"]


def test_a_table_formats_its_cells_and_says_when_it_is_cut():
    frame = pd.DataFrame({"x": [-1e-9, np.nan, 3.0], "ok": [True, False, True], "n": 12345})
    page = Page("title")
    page.table(frame, formats={"x": ".2f"}, max_rows=2)
    texts = [text for text in Parsed(page.html()).texts if text.strip()]
    assert texts[-7:] == ["0.00", "yes", "12,345", "–", "no", "12,345", "The first 2 of 3 rows."]
