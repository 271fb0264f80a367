"""OpenDSS as the reference: its own voltages, and the readings that perfect meters would take.

Nothing here uses fourwire, so agreement with it is evidence.
"""

import os
import tempfile
from pathlib import Path

import numpy as np
import opendssdirect
import pandas as pd

NAMES = {0: "g", 1: "a", 2: "b", 3: "c", 4: "n"}
CUSTOMERS = ("load", "generator", "pvsystem", "storage", "isource", "indmach012")
COLUMNS = ["meter", "kind", "bus", "element", "phase", "value", "sigma", "unit"]


def conductor(number):
    return NAMES.get(number, str(number))


def phasors(pairs):
    return np.array(pairs, float).view(complex)


class Reference:
    """A circuit solved as a snapshot, with taps and switches as its script leaves them.

    `voltages` maps (bus, phase) to a phasor to earth in volts, and `bases` each bus to its volts.
    `frequency` is for a script that sets its own too late; `commands` run before the solution.
    """

    def __init__(self, master, *, frequency=60, commands=()):
        folder = Path.cwd()
        exports = tempfile.TemporaryDirectory()  # for the scripts' Export lines
        try:
            self.dss = dss = opendssdirect.NewContext()
            dss.Basic.DataPath(exports.name)
            dss.Basic.AllowEditor(False)  # and their Show lines
            dss.Text.Command(f"set defaultbasefrequency={frequency}")
            dss.Text.Command(f'redirect "{folder / master}"')
            if dss.Solution.ModeID() != "Snap":
                dss.Text.Command("set mode=snapshot")
            dss.Text.Commands(["set controlmode=off", *commands])
            dss.Text.Command("set tolerance=1e-11 maxiterations=300")
            dss.Solution.Solve()
            if not dss.Solution.Converged():  # rounding may keep it from so tight a tolerance
                dss.Text.Command("set tolerance=1e-7")
                dss.Solution.Solve()
        finally:
            os.chdir(folder)
            exports.cleanup()
        assert dss.Solution.Converged(), f"OpenDSS does not converge on {master}"
        self.update()

    def update(self):
        """Take the voltages of the engine's latest solution."""
        nodes = [name.rpartition(".") for name in self.dss.Circuit.AllNodeNames()]
        volts = phasors(self.dss.Circuit.AllBusVolts())
        assert np.abs(volts).max() > 1, "OpenDSS finds no voltage"
        self.voltages = {
            (bus, conductor(int(number))): volt
            for (bus, _, number), volt in zip(nodes, volts, strict=True)
        }
        self.bases = {}
        for (bus, _), volt in self.voltages.items():
            self.bases[bus] = max(self.bases.get(bus, 1.0), abs(volt))

    def errors(self, table, *, pivot=None):
        """The distance of each phasor of a voltages table from OpenDSS's, in volts and per unit.

        Every conductor that OpenDSS finds live must be in the table, unless `pivot` names a bus:
        then it may be a part, and is turned so that its angle at that bus's phase a is OpenDSS's.
        """
        keys = list(zip(table["bus"], table["phase"], strict=True))
        live = {key for key, volt in self.voltages.items() if abs(volt) > 1}
        assert pivot or live <= set(keys), f"missing conductors: {sorted(live - set(keys))[:5]}"
        angles = np.radians(table["angle_deg"].fillna(0).to_numpy())
        ours = table["v_volt"].to_numpy() * np.exp(1j * angles)
        if pivot:
            ours *= np.exp(
                1j * np.angle(self.voltages[pivot, "a"] / ours[keys.index((pivot, "a"))])
            )
        volt = np.abs(ours - np.array([self.voltages[key] for key in keys]))
        bases = np.array([self.bases[bus] for bus, _ in keys])
        return pd.DataFrame({"volt": volt, "pu": volt / bases}, index=pd.Index(keys))

    def readings(self, *, head=None):
        """V, P and Q of every load leg, and of each phase at the head.

        `head` is (element, terminal), counted from 1. By default it is the far side of the first
        transformer if that is all the source feeds, or else the first branch at the source.
        """
        rows = []
        for name in self.dss.Circuit.AllElementNames():
            if name.lower().partition(".")[0] in CUSTOMERS:
                self.dss.Circuit.SetActiveElement(name)
                if self.dss.CktElement.Enabled():
                    rows += self._smart_meter(name)
        rows += self._supervisor(*(head or self._head()))
        return pd.DataFrame(rows, columns=COLUMNS)

    def _head(self):
        dss = self.dss
        dss.Vsources.First()
        source_bus = self._buses()[0]
        for name in dss.PDElements.AllNames():
            dss.Circuit.SetActiveElement(name)
            buses = self._buses()
            if dss.CktElement.Enabled() and source_bus in buses and len(set(buses)) > 1:
                is_transformer = name.lower().startswith("transformer")
                return name, 2 if is_transformer else buses.index(source_bus) + 1
        raise AssertionError("nothing leaves the source bus")

    def _buses(self):
        return [name.partition(".")[0].lower() for name in self.dss.CktElement.BusNames()]

    def _smart_meter(self, name):
        element = self.dss.CktElement
        nodes, count = element.NodeOrder(), element.NumPhases()
        voltages, currents = phasors(element.Voltages()), phasors(element.Currents())
        if name.lower().startswith("isource"):
            ends = [(k, count + k) for k in range(count)]
        elif self.dss.Properties.Value("conn").lower() == "delta":
            ends = [(k, (k + 1) % len(nodes)) for k in range(count)]
            currents = self._delta_currents(voltages, currents, ends)
        else:
            ends = [(k, count) for k in range(count)]
        rows = []
        for (first, second), current in zip(ends, currents, strict=False):
            phase = conductor(nodes[first])
            if nodes[second] in (1, 2, 3):
                phase = f"{nodes[first]}-{nodes[second]}"
            across = voltages[first] - voltages[second]
            if abs(across) > 1:
                rows += _meter(name, self._buses()[0], name, phase, across, current)
        return rows

    @staticmethod
    def _delta_currents(voltages, currents, ends):
        """Leg currents from line currents. OpenDSS does not give the one that circulates in a
        closed delta; it reaches no other element, so the legs are given powers as equal as can be.
        """
        legs = np.cumsum(currents)[: len(ends)]
        if len(ends) < 3:
            return legs
        across = np.array([voltages[first] - voltages[second] for first, second in ends])
        powers = across * legs.conj()
        spread = across - across.mean()
        return legs - np.conj(np.vdot(spread, powers - powers.mean()) / np.vdot(spread, spread))

    def _supervisor(self, name, terminal):
        self.dss.Circuit.SetActiveElement(name)
        element = self.dss.CktElement
        width, bus = element.NumConductors(), self._buses()[terminal - 1]
        own = slice((terminal - 1) * width, terminal * width)
        neutral = self.voltages.get((bus, "n"), 0)
        rows = []
        currents = phasors(element.Currents())[own]
        for node, current in zip(element.NodeOrder()[own], currents, strict=True):
            if node in (1, 2, 3):
                across = self.voltages[bus, conductor(node)] - neutral
                rows += _meter("head", bus, name, conductor(node), across, current)
        return rows


def _meter(meter, bus, element, phase, voltage, current):
    """Sigmas are 0.15% of the voltage, and 0.5% of the power but no less than that of 2 A."""
    power = voltage * np.conj(current) / 1e3
    sigma = 0.005 * max(abs(power), 2e-3 * abs(voltage))
    return [
        (meter, "v", bus, element, phase, abs(voltage), 0.0015 * abs(voltage), "V"),
        (meter, "p", bus, element, phase, power.real, sigma, "kW"),
        (meter, "q", bus, element, phase, power.imag, sigma, "kvar"),
    ]


def public_circuits(data, folder):
    """(master file for fourwire, Reference keywords) for each circuit of a public data set."""
    patterns = {
        "spanish": ["RF?.dss"],
        "enwl": ["*/Master.dss"],
        "australia_n": ["Master.dss"],
        "ieee": ["*/NEVMASTER.DSS", "*/Master.dss", "*/IEEE13Nodeckt.dss", "*/4Bus-DY-Bal.DSS"],
        "pmd_validation": ["*/*.dss"],
        "keele": ["network/master_dsse*.dss"],
    }
    masters = [
        path for pattern in patterns[folder] for path in sorted((data / folder).glob(pattern))
    ]
    late = ("australia_n", "battery")
    return [(m, {"frequency": 50 if any(word in str(m) for word in late) else 60}) for m in masters]
