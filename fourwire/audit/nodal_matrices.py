"""H, C, R and Hachtel's matrix in polar node voltages, as in Cano et al. 2021, eq. 1."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from fourwire.arrays import Complexes, Floats, Sparse
from fourwire.audit.nodal_form import NodalForm
from fourwire.estimation.sensitivity import reading_labels
from fourwire.grid.problem import Problem
from fourwire.grid.readings import Readings
from fourwire.matrices import scale_rows

Name = tuple[str, str, str]  # of a constraint: its kind, where it holds, and its unit


@dataclass(frozen=True, eq=False)
class NodalConstraints:
    """Each is a phasor that must be zero, or the imaginary part of one, or a real number."""

    names: list[Name]
    values: Complexes
    slopes: Sparse  # from changes of the unknown phasors
    is_phasor: Any  # otherwise only the imaginary parts of `values` and `slopes` count

    @property
    def sizes(self) -> Floats:
        return np.where(self.is_phasor, np.abs(self.values), np.abs(self.values.imag))


@dataclass(frozen=True, eq=False)
class Matrices:
    """In SI units and radians, or in per unit for the papers' form. The matrices are sparse."""

    x: Floats
    z: Floats
    h: Floats
    c: Floats
    H: Sparse
    C: Sparse
    R: Sparse
    x_labels: list[str]
    z_labels: list[str]
    c_labels: list[str]

    @property
    def alpha(self) -> float:
        """The smallest variance."""
        return float(self.R.diagonal().min())

    @property
    def KKT(self) -> Sparse:
        blocks = [[self.R / self.alpha, self.H, None], [self.H.T, None, self.C.T]]
        return sp.block_array([*blocks, [None, self.C, None]], format="csr")

    @property
    def kkt_labels(self) -> list[str]:
        multipliers = [f"lambda:{label}" for label in self.c_labels]
        return [f"mu:{label}" for label in self.z_labels] + self.x_labels + multipliers

    def arrays(self) -> dict[str, Any]:
        """Everything, by the names that it has in a file."""
        names = (*self.__dataclass_fields__, "alpha", "KKT", "kkt_labels")
        return {name: getattr(self, name) for name in names}

    @classmethod
    def join(cls, islands: Sequence["Matrices"]) -> "Matrices":
        joined: dict[str, Any] = {}
        for name in cls.__dataclass_fields__:
            parts = [getattr(island, name) for island in islands]
            if name.isupper():
                joined[name] = sp.csr_array(sp.block_diag(parts))
            else:
                whole = np.concatenate(parts)
                joined[name] = whole.tolist() if name.endswith("labels") else whole
        return cls(**joined)


def unitless_labels(channels: Readings) -> list[str]:
    """The readings' labels without the file's units, which the matrices do not use."""
    parts = (label.rpartition(":") for label in reading_labels(channels))
    return [name + "".join(unit.partition("#")[1:]) for name, _, unit in parts]


def constraints(problem: Problem, form: NodalForm, unknowns: Complexes) -> NodalConstraints:
    """The network's laws, then what is assumed of the sources, then the angle reference."""
    network, layout = problem.network, problem.network.layout
    names, rows = list(form.law_names), [form.laws]
    is_phasor = [True] * len(names)
    for source in network.sources:
        own = [k for k, (owner, _) in enumerate(layout.feeds) if owner is source]
        emf = layout.feed_voltages[own] @ form.to_state
        if not problem.has_free_source:
            currents = form.to_state[layout.source_currents.start + np.array(own)]
            emf = emf + sp.csr_array(source.impedance) @ currents
        emf_first, pattern = emf[[0]], source.pattern
        added: list[tuple[str, str, Sparse]] = []
        if source in problem.fixed_sources:
            added.append(("source_angle", source.name, emf_first / pattern[0]))
        if source in problem.pinned_sources:
            added.append(("zero_sequence", source.name, sp.csr_array(np.ones((1, len(own)))) @ emf))
        for k, phase in enumerate(() if problem.has_free_source else source.phases[1:], 1):
            unbalance = emf[[k]] - pattern[k] / pattern[0] * emf_first
            added.append(("source_balance", f"{source.name}:{phase}", unbalance))
        names += [(kind, where, "V") for kind, where, _ in added]
        rows += [row for *_, row in added]
        is_phasor += [kind != "source_angle" for kind, *_ in added]
    values = [row @ unknowns for row in rows]

    has_reference = problem.options.angle_reference == "mean" and problem.has_free_source
    for phase in "bc" if has_reference else "":
        nodes, angles = problem.reference_nodes(phase)
        if len(nodes):
            errors = np.angle(unknowns[nodes]) - angles
            turns = scale_rows(1 / unknowns[nodes], form.to_state[nodes])
            if problem.turning_sources:
                origins = problem.origins(layout.nodes[k].bus for k in nodes) @ form.to_state
                errors -= np.angle(origins @ unknowns)
                turns -= scale_rows(1 / (origins @ unknowns), origins)
            names.append(("angle_reference", phase, "rad"))
            rows.append(sp.csr_array(np.cos(errors)[None] / len(nodes)) @ turns)
            values.append(np.array([1j * np.sin(errors).mean()]))
            is_phasor.append(False)
    return NodalConstraints(
        names, np.concatenate(values), sp.vstack(rows, format="csr"), np.array(is_phasor)
    )


def nodal_matrices(
    problem: Problem,
    form: NodalForm,
    unknowns: Complexes,
    values: Floats,
    precisions: Floats,
    labels: Sequence[str],
) -> Matrices:
    """At `unknowns`, for the channels that have a precision."""
    probes, state = problem.probes, form.to_state @ unknowns
    x, x_labels, from_polar = _polar(problem, form, unknowns)
    read = np.flatnonzero(precisions)

    held = constraints(problem, form, unknowns)
    rows = held.slopes @ from_polar
    parts = [
        (k + len(held.names) * (part == "im"), f"{kind}:{where}" + f":{part}" * bool(is_phasor))
        for k, ((kind, where, _), is_phasor) in enumerate(
            zip(held.names, held.is_phasor, strict=True)
        )
        for part in (("re", "im") if is_phasor else ("im",))
    ]
    order = [place for place, _ in parts]
    return Matrices(
        x=x,
        z=values[read],
        h=probes.evaluate(state, near=values)[read],
        c=np.concatenate([held.values.real, held.values.imag])[order],
        H=sp.csr_array((probes.gradient(state)[read] @ form.to_state @ from_polar).real),
        C=sp.vstack([rows.real, rows.imag], format="csr")[order],
        R=sp.diags_array(1 / precisions[read], format="csr"),
        x_labels=x_labels,
        z_labels=[labels[k] for k in read.tolist()],
        c_labels=[label for _, label in parts],
    )


def _polar(
    problem: Problem, form: NodalForm, unknowns: Complexes
) -> tuple[Floats, list[str], Sparse]:
    """x = [θ | V | the real and imaginary parts of the phasors that have no angle]."""
    network = problem.network
    names = [f"v:{':'.join(node)}" for node in network.layout.nodes]
    names += [f"i:{name}" for name in form.open_currents]
    has_angle = np.abs(unknowns[: len(network.layout.nodes)]) > 1e-7 * network.node_nominal_volt
    polar = np.flatnonzero(has_angle)
    others = np.setdiff1d(np.arange(len(unknowns)), polar)
    phasors = unknowns[polar]
    x = np.concatenate([np.angle(phasors), np.abs(phasors), unknowns[others].view(float)])
    labels = [f"angle{names[k][1:]}" for k in polar] + [names[k] for k in polar]
    labels += [f"{names[k]}:{part}" for k in others for part in ("re", "im")]
    slopes = np.concatenate(
        [1j * phasors, phasors / np.abs(phasors), np.tile([1, 1j], len(others))]
    )
    rows = np.concatenate([polar, polar, np.repeat(others, 2)])
    return x, labels, sp.csr_array((slopes, (rows, np.arange(len(x)))))
