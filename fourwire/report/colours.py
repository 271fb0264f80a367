"""The colours of every figure and page."""

INK, GREY, PALE, FAINT = "#1f2933", "#7b8794", "#b8c1cc", "#e4e7eb"
RED = "#c62828"
# Okabe and Ito's colours, which colour-blind readers can tell apart.
COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9")
PHASE_COLOURS = {"a": COLOURS[0], "b": COLOURS[1], "c": COLOURS[2], "n": "#52606d"}
KIND_COLOURS = {"v": COLOURS[0], "p": COLOURS[1], "q": COLOURS[2], "i": COLOURS[3]}
KIND_COLOURS |= {"v_angle": COLOURS[5], "i_angle": COLOURS[4], "other": GREY}
KIND_NAMES = {"v": "voltage", "p": "active power", "q": "reactive power", "i": "current"}
KIND_NAMES |= {"v_angle": "voltage angle", "i_angle": "current angle", "other": "other"}
