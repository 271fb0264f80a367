"""A network and its readings as the papers state them (Cano et al. 2021, section 3)."""

from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from fourwire.arrays import Complexes, Floats, Sparse
from fourwire.audit.as_printed import PolarFunctions, PolarProgram
from fourwire.audit.nodal_form import NodalForm, is_stiff
from fourwire.audit.nodal_matrices import unitless_labels
from fourwire.errors import Fault, InputError
from fourwire.grid.elements import EARTH, NEUTRAL, PHASES, Branch, Node
from fourwire.grid.layout import Form
from fourwire.grid.network import Network
from fourwire.grid.probes import Probe, Probes
from fourwire.grid.problem import Problem
from fourwire.grid.terms import Term
from fourwire.matrices import scale_rows
from fourwire.options import Options
from fourwire.wording import counted

BASE_KVA = 10.0  # of one phase, as in both papers
FLAT_NEUTRAL_PU = 0.01  # at 0 V a neutral's angle has no effect, and the matrix is singular
NO_OHM = 1e-9  # the rounding of a voltage would be a current
REFUSAL = "the papers' form cannot state"


def require_paper_form(network: Network, options: Options) -> None:
    """Refuse, with one example of each reason, what the papers' equations have no term for."""
    examples: dict[str, list[str]] = defaultdict(list)
    for example, reason in _obstacles(network, options):
        examples[reason].append(example)
    if examples:
        raise InputError(
            Fault(f"{REFUSAL} {first}{f' and {len(more):,} more' * bool(more)}: {reason}")
            for reason, (first, *more) in examples.items()
        )


def _obstacles(network: Network, options: Options) -> Iterator[tuple[str, str]]:
    if options.source == "balanced":
        yield "a balanced source", "its source's voltages are unknowns"
    if options.angle_reference != "none":
        yield "an angle reference", "eq. 1 holds only the angle of the source's first phase"
    if options.criterion != "wls":
        yield f"the criterion {options.criterion}", "eq. 1 is plain least squares"
    if options.unmetered == "partial":
        yield "a partial estimate", "eq. 1 needs every voltage to be determined"
    source, *others = network.sources
    for other in others:
        yield f"the further source {other.name}", "it has one slack bus"
    earthed = _solidly_earthed(network)
    for branch in network.branches:
        if branch.is_transformer:
            yield f"transformer {branch.name}", "it starts at the secondary: give that as `root`"
        elif is_stiff(branch, NO_OHM) and _earthed_neutral(branch) is None:
            yield (
                f"{branch.kind} {branch.name}",
                "it needs an admittance, and this has no impedance",
            )
    if any(branch.is_transformer for branch in network.branches):
        return  # what lies above a transformer is no reason against what lies below
    for bus, phase in network.layout.nodes:
        if phase != NEUTRAL and (phase not in PHASES or phase not in source.phases):
            yield f"conductor {phase} of bus {bus}", "it has the source's phases and one neutral"
    for load, leg in network.layout.legs:
        neutral = Node(load.bus, NEUTRAL)
        is_earth = neutral in earthed or neutral not in network.layout.node_index
        if leg.phase not in PHASES or leg.returns not in (NEUTRAL, *[EARTH] * is_earth):
            yield f"{load.kind} {load.name}", "its customers lie between a phase and the neutral"
        elif load.bus == source.bus and leg.returns != source.returns and not is_earth:
            yield f"{load.kind} {load.name}", "at the slack bus it has one injection for each phase"


class _Reading(NamedTuple):
    label: str
    probe: Probe
    value: float
    variance: float


class PaperForm:
    """One snapshot as a `program`. `values` and `sigmas` are by channel, in SI units."""

    def __init__(self, problem: Problem, values: Floats, sigmas: Floats) -> None:
        self.network = network = problem.network
        self.source = source = network.sources[0]
        self.base_volt = network.nominal_volt[source.bus]
        self.base_va = 1e3 * (problem.options.base_kva or BASE_KVA)
        self.notes: list[str] = []
        nodes = network.layout.nodes
        self.reference = nodes.index(Node(source.bus, source.phases[0]))
        earthed = _solidly_earthed(network) | _only_earth(network)
        self.is_earthed = np.array([node in earthed for node in nodes])
        if Node(source.bus, NEUTRAL) in set(nodes) - earthed:
            self.notes.append(
                f"the neutral of bus {source.bus} is not at 0 V, as the papers' is: "
                "it has two unknowns and a current balance like any other"
            )

        to_state = NodalForm(problem, NO_OHM).to_state
        per_unit = np.full(network.layout.size, self.base_volt**2 / self.base_va)
        per_unit[network.layout.voltages] = 1
        self._to_state = scale_rows(per_unit, to_state[:, : len(nodes)])
        readings = self._by_node(problem, values, sigmas)
        probes = Probes(network.layout, [x.probe for x in readings])
        _require_nodal(readings, probes, to_state[:, len(nodes) :], problem.channels.file)
        kinds, amp = probes.kinds, self.base_va / self.base_volt
        bases = np.select([kinds == "v", kinds == "i"], [self.base_volt, amp], self.base_va)
        free = np.flatnonzero(~self.is_earthed)
        angles = free[free != self.reference]
        self.program = PolarProgram(
            z=np.array([x.value for x in readings]) / bases,
            R=sp.diags_array([x.variance for x in readings] / bases**2, format="csr"),
            h=self._regular([x.label for x in readings], probes),
            c=self._virtual(),
            unknown=np.concatenate([angles, len(nodes) + free]),
            x_labels=[f"angle:{':'.join(nodes[k])}" for k in angles]
            + [f"v:{':'.join(nodes[k])}" for k in free],
        )

    def flat(self) -> Complexes:
        """The flat start, in volts."""
        unit = dict(zip(self.source.phases, self.source.pattern, strict=True))
        unit[NEUTRAL] = FLAT_NEUTRAL_PU * self.source.pattern[0]
        per_unit = np.array([unit[node.phase] for node in self.network.layout.nodes])
        return np.asarray(self.base_volt * per_unit * ~self.is_earthed)

    def polar(self, volts: Complexes) -> Floats:
        """[θ | V] of every node, in radians and per unit."""
        per_unit = np.where(self.is_earthed, 0, volts) / self.base_volt
        return np.concatenate([np.angle(per_unit), np.abs(per_unit)])

    def _regular(self, labels: list[str], probes: Probes) -> PolarFunctions:
        """h(x). Of a magnitude's voltage and current one is empty, so their product is zero."""
        voltage, current = probes.voltage @ self._to_state, probes.current @ self._to_state
        is_magnitude = np.isin(probes.kinds, ["v", "i"])
        linear = scale_rows(is_magnitude.astype(float), probes.summation @ (voltage + current))
        parts = is_magnitude, probes.kinds == "q"
        return PolarFunctions(labels, linear, probes.summation, voltage, current, *parts)

    def _virtual(self) -> PolarFunctions:
        """c(x): P and Q of each phase without a customer, then each bus's balance of currents."""
        layout, source = self.network.layout, self.source
        nodes = layout.nodes
        injections = layout.attached.T @ self._to_state[layout.terminal_currents]
        used = {Node(load.bus, leg.phase) for load, leg in layout.legs}
        used |= {Node(source.bus, phase) for phase in source.phases}
        idle = [x for x in nodes if x.phase != NEUTRAL and x not in used]
        buses = [
            x.bus
            for x, is_earthed in zip(nodes, self.is_earthed, strict=True)
            if x.phase == NEUTRAL and not is_earthed
        ]

        def members(bus: str) -> list[str]:
            # A source that returns through earth takes its phases out of its bus's balance.
            is_apart = bus == source.bus and source.returns == EARTH
            return [NEUTRAL] if is_apart else layout.conductors[bus]

        def rows(forms: list[Form]) -> Sparse:
            """Each twice: for a real part, and for an imaginary one."""
            return layout.matrix([form for form in forms for _ in range(2)])[:, : len(nodes)]

        balances: list[Form] = [
            tuple((layout.node_index[Node(b, p)], 1.0) for p in members(b)) for b in buses
        ]
        labels = [f"zero_injection:{':'.join(x)}:{part}" for x in idle for part in "pq"]
        labels += [f"current_balance:{bus}:{part}" for bus in buses for part in ("re", "im")]
        return PolarFunctions(
            labels,
            linear=rows([*[()] * len(idle), *balances]) @ injections,
            summation=sp.eye_array(len(labels), 2 * len(idle), format="csr"),
            voltage=rows([layout.across(*x, layout.reference(*x)) for x in idle]),
            current=rows([layout.across(*x, EARTH) for x in idle]) @ injections,
            is_magnitude=np.zeros(len(labels), bool),
            is_imaginary=np.arange(len(labels)) % 2 == 1,
        )

    def _by_node(self, problem: Problem, values: Floats, sigmas: Floats) -> list[_Reading]:
        """The readings, with the powers of customers who share a node summed into its injection.

        Nothing else ties the split among them, so the sum leaves the optimum where it was.
        """
        layout = self.network.layout
        sharing: dict[Node, list[str]] = defaultdict(list)
        owners: dict[tuple[Term, ...], tuple[Node, str]] = {}
        for phase in self.source.phases:
            sharing[Node(self.source.bus, phase)].append(self.source.name)
        for position, (load, leg) in enumerate(layout.legs, layout.load_currents.start):
            sharing[node := Node(load.bus, leg.phase)].append(load.name)
            owners[((layout.across(*node, leg.returns), ((position, 1.0),)),)] = node, load.name

        readings: dict[int, _Reading] = {}
        shares: dict[tuple[str, Node], dict[str, list[int]]] = defaultdict(dict)
        labels, probes = unitless_labels(problem.channels), problem.probes.probes
        own = len(values) - problem.anchors  # the estimator's anchors are no readings
        for k in np.flatnonzero(np.isfinite(values[:own])).tolist():
            owner = owners.get(probes[k].terms) if probes[k].kind in ("p", "q") else None
            if owner and len(sharing[owner[0]]) > 1:
                shares[probes[k].kind, owner[0]].setdefault(owner[1], []).append(k)
            else:
                readings[k] = _Reading(labels[k], probes[k], values[k], sigmas[k] ** 2)
        summed, left_out = 0, []
        for (kind, node), customers in shares.items():
            groups = list(customers.values())
            if len(groups) < len(sharing[node]):
                left_out += [labels[k] for group in groups for k in group]
                continue
            summed += 1
            readings[groups[0][0]] = _Reading(
                f"{kind}:{node.bus}:{'+'.join(customers)}:{node.phase}",
                Probe(kind, tuple(probes[group[0]].terms[0] for group in groups)),
                sum(np.average(values[group], weights=sigmas[group] ** -2) for group in groups),
                sum(1 / np.sum(sigmas[group] ** -2) for group in groups),
            )
        if summed:
            self.notes.append(
                f"z has {counted(summed, 'sum')} of the powers of customers who share a node"
            )
        if left_out:
            self.notes.append(
                f"z leaves out {counted(len(left_out), 'power')}, such as {left_out[0]}: the rest "
                "of that node's injection is not read, so it says nothing of the voltages"
            )
        return [readings[k] for k in sorted(readings)]


def _require_nodal(readings: list[_Reading], probes: Probes, splits: Sparse, file: str) -> None:
    """`splits` gives the state from the currents that the node voltages leave open."""
    if not readings:
        raise InputError(Fault("there are no readings to iterate on", file))
    currents = probes.summation @ probes.current @ splits
    is_split = abs(currents).sum(axis=1) > 1e-9
    faults = []
    for reading, needs_split in zip(readings, is_split, strict=True):
        if reading.probe.kind not in ("v", "i", "p", "q"):
            faults.append(f"{reading.label}: its readings are of the kinds v, i, p and q")
        elif needs_split:
            faults.append(f"{reading.label}: node voltages give only a node's whole injection")
    if faults:
        raise InputError(Fault(f"{REFUSAL} the reading {x}", file) for x in faults)


def _earthed_neutral(branch: Branch) -> Node | None:
    """The neutral that a branch joins to earth, if that is all it does."""
    live = [node for node in branch.terminals if node.phase != EARTH]
    return live[0] if len(live) == 1 and live[0].phase == NEUTRAL else None


def _solidly_earthed(network: Network) -> set[Node]:
    return {x for b in network.branches if (x := _earthed_neutral(b)) and is_stiff(b)}


def _only_earth(network: Network) -> set[Node]:
    """The neutral with the grid's only earth. No current flows there, whatever its resistance."""
    returns = [leg.returns for _, leg in network.layout.legs] + [network.sources[0].returns]
    earths = {
        _earthed_neutral(branch)
        for branch in network.branches
        if branch.shunt.any() or any(node.phase == EARTH for node in branch.terminals)
    }
    return set() if EARTH in returns or len(earths) > 1 else {x for x in earths if x}
