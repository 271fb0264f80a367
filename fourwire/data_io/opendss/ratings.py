"""Cable types and ratings, as far as the script gives them: a default of OpenDSS's is no rating."""

import re

from fourwire.data_io.opendss.engine import ActiveElement, Dss

# Set before a new element's own properties, in place of the default of 400 A. The engine then
# carries "no rating" through line codes and Like as it would carry a real one.
UNRATED = {"line": "normamps=0", "linecode": "normamps=0"}
DEFAULT_KVA = 1000.0


def cable_type(dss: Dss, element: ActiveElement) -> str | None:
    """The active line's code or geometry, or else its spacing and wires."""
    name = dss.Lines.LineCode() or dss.Lines.Geometry()
    if not name and (spacing := dss.Lines.Spacing()):
        name = " ".join([spacing, *element.words("wires")])
    return name.lower() or None


def line_rating_amp(dss: Dss) -> float | None:
    amp = float(dss.Lines.NormAmps())
    return amp if amp > 0 else None


def reactor_rating_amp(dss: Dss, element: ActiveElement) -> float | None:
    amp = float(element.text("normamps"))
    return amp if amp > 0 and _is_given("normamps", dss.Element.ToJSON()) else None


def winding_ratings_va(dss: Dss, element: ActiveElement) -> tuple[float, ...]:
    """Those of the active transformer: its nameplate's, unless its NormHkVA is less."""
    kvas = [float(kva) for kva in element.words("kvas")]
    if min(kvas) <= 0 or (set(kvas) == {DEFAULT_KVA} and not _is_kva_given(dss, element)):
        return ()
    derating = min(float(element.text("normhkva")) / kvas[0], 1) or 1  # its default is 110%
    return tuple(kva * 1e3 * derating for kva in kvas)


def _is_kva_given(dss: Dss, element: ActiveElement) -> bool:
    given = dss.Element.ToJSON()
    if element.identity()[0] == "transformer" and (code := element.text("xfmrcode")):
        name = dss.CktElement.Name()
        dss.Circuit.SetActiveClass("xfmrcode")
        dss.ActiveClass.Name(code)
        given += dss.Element.ToJSON()
        dss.Circuit.SetActiveElement(name)
    return _is_given("kvas?", given)


def _is_given(pattern: str, json: str) -> bool:
    """The engine's JSON holds only the properties that were set."""
    return re.search(rf'"{pattern}"\s*:', json, re.IGNORECASE) is not None
