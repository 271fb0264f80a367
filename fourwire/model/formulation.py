"""The estimation as a nonlinear program, in the order of the papers.

    minimise    J(x) = Σ (zᵢ − hᵢ(x))² / Rᵢᵢ      Ahmed et al. 2022, eq. 3
    subject to  c(x) = 0                          Ahmed et al. 2022, eq. 4

Cano et al. 2021 write the same program as its Gauss–Newton step, with H = ∂h/∂x and C = ∂c/∂x:

    ⎡ R/α  H   0  ⎤ ⎡ μ  ⎤   ⎡ z − h(x) ⎤
    ⎢ Hᵀ   0   Cᵀ ⎥ ⎢ Δx ⎥ = ⎢    0     ⎥         Cano eq. 1, Hachtel's matrix
    ⎣ 0    C   0  ⎦ ⎣ λ  ⎦   ⎣  −c(x)   ⎦

IPOPT takes the steps here, so there is no α. M_xz = ∂x/∂z (Cano eq. 4) is a block of that matrix's
inverse, and its rows ∂θ_bcn/∂z (Cano eq. 5) show the weak coupling of the phases;
`fourwire.analysis` computes it. R has σ² on its diagonal. The readings bring their σ, which for a
meter's class γ and full scale FS is k·γ·FS (Cano eq. 8).

The papers' x is [θ | V], to earth, of every phase and neutral. Here x holds those voltages in
rectangular form, as `v`, and the currents as well, which makes every law linear. Their currents
(g + jb)(vᵢ − vⱼ) are `branch_law`, at the end. docs/formulation.md lists the symbols.
"""

from collections import defaultdict

import pyomo.environ as pyo

from fourwire.grid.elements import NEUTRAL, Node
from fourwire.grid.probes import NO_ANGLE_PU, SMOOTHING_SIGMAS, Probe
from fourwire.grid.readings import ANGLES
from fourwire.model.grid_data import BranchData, GridData
from fourwire.model.phasor import ZERO, Equations, Expression, Phasor, Phasors, angle, law, total
from fourwire.model.variables import PhasorVariables, Shared


def add_snapshot(block: pyo.Block, grid: GridData, shared: Shared) -> None:
    """One instant of the grid. `block` has its unknowns, and the Params z, sigma and weight."""
    x, problem = block.fourwire.unknowns, block.fourwire.problem
    for name, branch in grid.branches.items():
        is_transformer = bool(branch.windings)
        x.i[name] = (
            x.i_winding.at(branch.windings) if is_transformer else currents(x, branch, shared)
        )

    for i, probe in enumerate(problem.probes.probes):
        if probe.kind in ANGLES:
            state_reading(block, i, h_angle(x, probe, block.z[i]))
        else:
            state_reading(block, i, h(x, probe, SMOOTHING_SIGMAS * block.sigma[i]))
    add_objective(block)
    add_kirchhoff_laws(block, grid, x)
    add_angle_reference(block, grid, x)
    add_branch_laws(block, grid, x, shared)
    add_source_laws(block, grid, x)


# The regular measurements


def h(x: PhasorVariables, probe: Probe, smoothing: Expression) -> Expression:
    """What a perfect meter would read, in V, A, W or var. A probe says where it is wired.

        V = |v_p − v_n|                                 phase p to the neutral
        I = |i_p|
        P = Re{(v_p − v_n) · conj(i_p)}                 Cano eq. 2
        Q = Im{(v_p − v_n) · conj(i_p)}                 Cano eq. 3
        P_syn = Re{(v_s − v_n) · conj(i_p)}             Cano eq. 6: the voltage probe is on s ≠ p
        Q_syn = Im{(v_s − v_n) · conj(i_p)}             Cano eq. 7

    i_p flows into a line for a flow, and through a customer for an injection. A total sums phases.
    With i_p = (g + jb)(vᵢ − vⱼ) and v = V·exp(jθ), these multiply out to the paper's polar forms.
    """
    if probe.kind in ("v", "i"):
        voltage_probe, current_probe = probe.terms[0]
        phasor, base = x.of(voltage_probe or current_probe)
        return base * phasor.magnitude(smoothing / base)
    power = active_power if probe.kind == "p" else reactive_power
    phases = [(*x.of(voltage), *x.of(current)) for voltage, current in probe.terms]
    return sum(volts * amperes * power(v, i) for v, volts, i, amperes in phases)


def h_angle(x: PhasorVariables, probe: Probe, z: Expression) -> Expression:
    """What a phasor measurement unit would read, in radians. The papers have none.

        θ_V = arg(v_p − v_n)
        θ_I = arg(i_p), or arg(i_p · conj(v_s − v_n)) against the voltage of a phase s

    Of the angles that differ by whole turns it is the one nearest to z, so no residual jumps.
    """
    voltage_probe, current_probe = probe.terms[0]
    (v, _), (i, _) = x.of(voltage_probe), x.of(current_probe)
    if voltage_probe and current_probe:
        return angle(active_power(v, i), -reactive_power(v, i), z, NO_ANGLE_PU)
    phasor = v if voltage_probe else i
    return angle(phasor.re, phasor.im, z, NO_ANGLE_PU)


def active_power(v: Phasor, i: Phasor) -> Expression:
    """Re{v · conj(i)}"""
    return v.re * i.re + v.im * i.im


def reactive_power(v: Phasor, i: Phasor) -> Expression:
    """Im{v · conj(i)}"""
    return v.im * i.re - v.re * i.im


# The objective


def state_reading(block: pyo.Block, i: int, measured: Expression) -> None:
    """r = (z − h(x)) / σ, with σ² = Rᵢᵢ (Ahmed eq. 2 and 5), and its loss r².

    The criteria `wlav` and `huber` have 2k²(√(1 + (r/k)²) − 1): r² below the knee k and 2k|r|
    beyond it, written so that nothing cancels.
    """
    block.h[i] = measured
    block.residual[i] = (block.z[i] - block.h[i]) / block.sigma[i]
    r = block.residual[i]
    if block.fourwire.problem.options.criterion in ("wlav", "huber"):
        block.loss[i] = 2 * r**2 / (1 + pyo.sqrt(1 + (r / block.knee[i]) ** 2))
    else:
        block.loss[i] = r**2
    block.fourwire.stated.append((r.expr, block.loss[i].expr))


def add_objective(block: pyo.Block) -> None:
    """J = Σ w r² (Ahmed eq. 3), where w is 0 for a blank. A joint model sums its snapshots' J.

    The residuals stand in J itself: defining them by constraints is far slower.
    """
    kind = pyo.Objective if block is block.model() else pyo.Expression
    block.objective = kind(expr=sum(block.weight[i] * block.loss[i] for i in block.readings))


# The virtual measurements c(x) = 0 (Ahmed eq. 4)


def add_kirchhoff_laws(block: pyo.Block, grid: GridData, x: PhasorVariables) -> None:
    """One equation for each conductor of each bus, so that none of them is redundant."""
    flows: dict[Node, list[Phasor]] = defaultdict(list)  # into the branches
    drawn: dict[Node, list[Phasor]] = defaultdict(list)  # by customers, less what sources feed
    for name, branch in grid.branches.items():
        for node, current in zip(branch.terminals, x.i[name], strict=True):
            flows[node].append(current)
    for leg in grid.legs:
        drawn[leg.start].append(x.i_load[leg.key])
        drawn[leg.end].append(-x.i_load[leg.key])
    for source in grid.sources:
        for node, feed in zip(source.terminals, source.feeds, strict=True):
            drawn[node].append(-x.i_source[feed])
            drawn[source.returns].append(x.i_source[feed])
    phases = [node for node in grid.nodes if node.phase != NEUTRAL]

    @law(block)
    def zero_injection() -> Equations:
        """Σ i = 0 on a phase with no customer: the papers' P = Q = 0.

        Deactivating one frees a current between that phase and the neutral.
        """
        for node in phases:
            if node not in drawn:
                yield node, total(flows[node]), ZERO

    @law(block)
    def current_balance() -> Equations:
        """Σ (i_a + i_b + i_c + i_n) = 0 at each bus with a neutral, any earthing included."""
        for bus, conductors in grid.buses.items():
            if NEUTRAL in conductors:
                nodes = [Node(bus, phase) for phase in conductors]
                yield (bus,), total(i for n in nodes for i in flows[n] + drawn.get(n, [])), ZERO

    @law(block)
    def injection() -> Equations:
        """Σ i + i_load − i_source = 0 on any other phase, which defines what is injected there."""
        for node in phases:
            if node in drawn:
                yield node, total(flows[node] + drawn[node]), ZERO


def add_angle_reference(block: pyo.Block, grid: GridData, x: PhasorVariables) -> None:
    """Σ (cos θ − cos θ₀) = 0 and Σ (sin θ − sin θ₀) = 0, for b and for c (Ahmed eq. 9; optional).

    As printed they force every angle to θ₀, and their gradients are dependent. `mean` keeps their
    one regular combination, Σ sin(θ − θ₀) = 0. `band` keeps both, within a tolerance. Where angles
    are read, θ counts from the source's phase a, which is then free to turn.
    """
    options, rows = block.fourwire.problem.options, {}
    for key, (source, members) in grid.reference_angles.items():
        count, voltages = len(members), [(x.v[node], unit) for node, unit in members]
        if not source.is_reference:
            origin = source.pattern[0].conjugate() * x.e[source.feeds[0]]
            voltages = [(v.relative_to(origin), unit) for v, unit in voltages]
        if options.angle_reference == "mean":
            turned = sum((unit.conjugate() * v).im / v.magnitude() for v, unit in voltages)
            rows[key if len(key) > 1 else key[0]] = turned / count == 0
            continue
        wanted, band = sum(unit for _, unit in voltages), options.band_tolerance
        cosines = sum(v.re / v.magnitude() for v, _ in voltages)
        sines = sum(v.im / v.magnitude() for v, _ in voltages)
        rows[*key, "cos"] = (-band, (cosines - wanted.real) / count, band)
        rows[*key, "sin"] = (-band, (sines - wanted.imag) / count, band)
    if rows:
        doc = "on average, phases b and c keep their no-load angles"
        block.angle_reference = pyo.Constraint(list(rows), rule=rows, doc=doc)


# What the papers fold into their admittances and their slack bus


def voltage_drop(x: PhasorVariables, branch: BranchData, shared: Shared) -> Phasors:
    """A n v, which is vᵢ − vⱼ on a line. n is 1, or a transformer's `ratio`."""
    return branch.A @ (shared.turns(branch) * x.v.at(branch.terminals))


def impedance_drop(x: PhasorVariables, branch: BranchData, shared: Shared) -> Phasors:
    """s Z j, where s is the branch's `impedance_scale`."""
    drop: Phasors = shared.impedance_scale[branch.name] * (branch.Z @ x.j.at(branch.conductors))
    return drop


def currents(x: PhasorVariables, branch: BranchData, shared: Shared) -> Phasors:
    """i = n Aᵀ j + Y v, into each terminal."""
    series = shared.turns(branch) * (branch.A.T @ x.j.at(branch.conductors))
    return series + branch.Y @ x.v.at(branch.terminals)


def add_branch_laws(block: pyo.Block, grid: GridData, x: PhasorVariables, shared: Shared) -> None:
    @law(block)
    def branch_law() -> Equations:
        """A n v = s Z j: Ohm's law, in the form in which Z may be zero or have mutual terms."""
        for branch in grid.branches.values():
            left, right = voltage_drop(x, branch, shared), impedance_drop(x, branch, shared)
            yield branch.conductors, left, right

    @law(block)
    def winding_law() -> Equations:
        """i = n Aᵀ j + Y v at a transformer's terminals, where i is a variable."""
        for name, branch in grid.branches.items():
            if branch.windings:
                yield branch.windings, x.i[name], currents(x, branch, shared)


def add_source_laws(block: pyo.Block, grid: GridData, x: PhasorVariables) -> None:
    @law(block)
    def source_law() -> Equations:
        """v + Z i = e. A free source has Z = 0, and is the papers' slack bus."""
        for source in grid.sources:
            v = Phasors(x.v[node] - x.v[source.returns] for node in source.terminals)
            yield source.feeds, v + source.Z @ x.i_source.at(source.feeds), x.e.at(source.feeds)

    @law(block)
    def source_angle() -> Equations:
        """Im{e_a · exp(−jθ_a)} = 0: phase a of the slack bus is the origin of all angles.

        An island with readings of angles has its origin from them, and no such equation.
        """
        for source in grid.sources:
            if source.is_reference:
                yield source.name, (source.pattern[0].conjugate() * x.e[source.feeds[0]]).im, 0

    @law(block)
    def source_balance() -> Equations:
        """e_p = e_a · exp(∓j 120°), if the source is balanced."""
        for source in grid.sources:
            e_a, first = x.e[source.feeds[0]], source.pattern[0]
            for feed, unit in zip(source.feeds[1:], source.pattern[1:], strict=True):
                if source.is_balanced:
                    yield feed, x.e[feed], unit / first * e_a

    @law(block)
    def source_zero_sequence() -> Equations:
        """e_a + e_b + e_c = 0, if no reading can see that sum."""
        for source in grid.sources:
            if source.is_pinned:
                yield (source.name,), total(x.e.at(source.feeds)), ZERO
