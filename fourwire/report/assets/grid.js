// The network and its values, as explorer.py packs them, and what there is to say of each place.
"use strict";
const GRID = DATA.explorer;
const EMPTY = 65535, CUSTOMERS_SHOWN = 6;

const ARRAYS = Object.fromEntries(Object.entries(GRID.arrays).map(([name, packed]) => {
  const text = atob(packed.codes), bytes = new Uint8Array(text.length);
  for (let k = 0; k < text.length; k++) bytes[k] = text.charCodeAt(k);
  return [name, {...packed, codes: new Uint16Array(bytes.buffer)}];
}));

function valueOf(name, frame, place) {
  const array = ARRAYS[name], code = array?.codes[frame * array.width + place] ?? EMPTY;
  if (code === EMPTY || place < 0) return null;
  return array.usual * Math.sinh(array.low + array.step * code);
}

function byBus(buses) {
  const found = GRID.buses.map(() => []);
  buses.forEach((bus, k) => found[bus].push(k));
  return found;
}

const NODES = byBus(GRID.nodeBuses ?? []).map((nodes) => nodes.filter((k) => GRID.nodePhases[k]));
const LEGS = byBus(GRID.legs.map(([bus]) => bus));

// Depth first, so that a bus mostly follows the one that feeds it, and their lines join up.
const CHILDREN = byBus(GRID.parents.map((parent, bus) => (parent < 0 ? bus : parent)));
const ORDER = [], RANK = [];
for (const waiting = GRID.parents.flatMap((x, bus) => (x < 0 ? [bus] : [])); waiting.length;) {
  const bus = waiting.pop();
  RANK[bus] = ORDER.push(bus);
  for (const child of CHILDREN[bus]) if (child !== bus) waiting.push(child);
}

// A branch is drawn from the bus that feeds it. In a diagram it turns a corner, unless it is a tie.
const EDGES = GRID.edges.map(([first, second, branch]) => {
  const [from, to] = GRID.parents[first] === second ? [second, first] : [first, second];
  const isTie = GRID.parents[to] !== from, [x, y] = [GRID.x, GRID.y];
  const corner = GRID.isGeographic || isTie ? [] : [[x[from], y[to]]];
  const path = [[x[from], y[from]], ...corner, [x[to], y[to]]];
  const [start, end] = x[from] === x[to] ? [path[0], path.at(-1)] : path.slice(-2);
  return {from, to, branch, isTie, path, middle: [0, 1].map((k) => (start[k] + end[k]) / 2)};
}).sort((first, second) => RANK[first.to] - RANK[second.to]);
const FEEDING = GRID.buses.map(() => -1);
for (const edge of EDGES) if (!edge.isTie) FEEDING[edge.to] = edge.branch;

function figure(value, unit) {
  const digits = unit === "pu" || unit === "kW" ? 3 : Math.abs(value) < 10 ? 2 : 1;
  return `${value.toFixed(digits)}${unit.startsWith("%") ? "" : " "}${unit}`;
}

function layerLines(on, frame, place) {
  const layers = GRID.layers.filter((x) => x.on === on && !["voltage", "neutral"].includes(x.name));
  return layers.flatMap(({name, unit}) => {
    const value = valueOf(name, frame, place);
    return value === null ? [] : [`${name} ${figure(value, unit)}`];
  });
}

function busLines(frame, bus, mostCustomers = CUSTOMERS_SHOWN) {
  const lines = NODES[bus].map((node) => {
    const [phase, volt] = [GRID.nodePhases[node], GRID.nominal[bus]];
    const [value, sigma] = ["node", "nodeSigma"].map((name) => valueOf(name, frame, node));
    if (value === null) return `${phase}: no estimate`;
    const spread = sigma === null ? "" : ` ± ${(sigma * volt).toFixed(2)}`;
    const perUnit = phase === "n" ? "" : ` (${figure(value, "pu")})`;
    return `${phase}: ${(value * volt).toFixed(1)}${spread} V${perUnit}`;
  });
  for (const leg of LEGS[bus].slice(0, mostCustomers)) {
    const [, name, phase] = GRID.legs[leg], value = valueOf("leg", frame, leg);
    lines.push(`${name}, phase ${phase}${value === null ? "" : `: ${figure(value, "pu")}`}`);
  }
  if (LEGS[bus].length > mostCustomers) lines.push(`and ${LEGS[bus].length - mostCustomers} more`);
  return [...lines, ...layerLines("bus", frame, bus)];
}

function colourOf(stops, value) {
  const above = stops.findIndex(([at]) => at > value);
  if (above <= 0) return stops.at(above)[1];
  const [[low, first], [high, second]] = [stops[above - 1], stops[above]];
  const share = (value - low) / (high - low);
  const part = (colour, k) => parseInt(colour.slice(k, k + 2), 16);
  const mixed = [1, 3, 5].map((k) => part(first, k) * (1 - share) + part(second, k) * share);
  return `rgb(${mixed.map((x) => Math.min(255, 8 * Math.round(x / 8)))})`; // few colours draw fast
}

// Where a card, a mark or a search points: a bus, and perhaps a branch that ends there.
function locate({bus, branch}) {
  const edge = EDGES.find((x) => GRID.branches[x.branch] === branch);
  if (edge) return {bus: edge.to, branch: edge.branch, point: edge.middle};
  const k = GRID.buses.indexOf(bus);
  return k < 0 ? null : {bus: k, branch: FEEDING[k], point: [GRID.x[k], GRID.y[k]]};
}
