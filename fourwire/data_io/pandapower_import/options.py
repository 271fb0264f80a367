"""The options that a net has saved for `runpp`, in `user_pf_options`."""

from collections.abc import Mapping

from fourwire.data_io.pandapower_import.net import Net
from fourwire.data_io.records import ElementRow

FOLLOWED = {
    "consider_line_temperature": False,
    "neglect_open_switch_branches": False,
    "switch_rx_ratio": 2,
    "trafo3w_losses": "hv",
    "trafo_model": "t",
    "voltage_depend_loads": True,
}
NOT_FOLLOWED = {
    "calculate_voltage_angles": True,
    "distributed_slack": False,
    "enforce_p_lims": False,
    "enforce_q_lims": False,
    "tdpf": False,
}


def saved_options(net: Net) -> tuple[ElementRow, list[str]]:
    """The options with their defaults and the frequency, and a note on each that is changed."""
    saved = net.setting("user_pf_options")
    saved = saved if isinstance(saved, Mapping) else {}
    notes = [
        f"the net's saved option {name}={saved[name]} is {verdict}"
        for defaults, verdict in ((FOLLOWED, "followed"), (NOT_FOLLOWED, "not followed"))
        for name, default in defaults.items()
        if saved.get(name, default) != default
    ]
    version = str(net.setting("format_version") or net.setting("version"))
    settings = {"f_hz": net.setting("f_hz") or 50, "is_old": version.startswith(("1.", "2."))}
    return ElementRow("net", "", "", {**FOLLOWED, **saved, **settings}), notes
