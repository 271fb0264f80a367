"""A report as a reader without scripts sees it, and the data that its scripts get."""

import base64
import json
import re
from html import unescape

import numpy as np


def text_of(html):
    body = html[html.index("<main>") : html.index("</main>")]
    return " ".join(unescape(re.sub("<[^>]*>", " ", body)).split())


def cards_of(html):
    """Each card's text, by its title."""
    found = re.findall(r'<div class="card \w+"[^>]*><h2>\W*(.*?)</h2>(.*?)</div>', html)
    return {title: text_of(f"<main>{rest}</main>") for title, rest in found}


def map_data(html):
    return json.loads(re.search('id="data">(.*?)</script>', html)[1])["explorer"]


def map_values(html, name):
    """Frames by places."""
    array = map_data(html)["arrays"][name]
    codes = np.frombuffer(base64.b64decode(array["codes"]), "<u2").reshape(-1, array["width"])
    values = array["usual"] * np.sinh(array["low"] + array["step"] * codes)
    return np.where(codes == 65_535, np.nan, values)
