// The map, a place's own curve and the profile, each for a view: {frame, layer, profile, place}.
"use strict";
const BAND_SIGMAS = 2, MOST_NAMES = 45, MOST_DOTS = 1500;
const {phases: PHASE_COLOURS, line: LINE, limit: RED} = GRID.colours;
const IS_SERIES = GRID.times.length > 1;

// Paths that continue each other, as one: each costs the browser an element.
function joined(paths) {
  const runs = [];
  for (const path of paths) {
    const end = runs.at(-1)?.at(-1);
    if (end?.[0] === path[0][0] && end[1] === path[0][1]) runs.at(-1).push(...path.slice(1));
    else runs.push([...path]);
  }
  return runs;
}

function strokes(paths, line) {
  const [x, y] = [0, 1].map((k) => paths.flatMap((path) => [...path.map((p) => p[k]), null]));
  return {x, y, line, mode: "lines", hoverinfo: "skip", showlegend: false};
}

function limitLines(limits) {
  const line = {color: RED, width: 1.2, dash: "dash"};
  return limits.map((y) => ({type: "line", xref: "paper", x0: 0, x1: 1, y0: y, y1: y, line}));
}

function tooltip(title, lines) {
  return [`<b>${asText(title)}</b>`, ...lines.map(asText)].join("<br>");
}

function drawMap({frame, layer, place, zoom}) {
  const count = GRID.buses.length, size = Math.max(3, Math.min(14, 90 / Math.sqrt(count)));
  const width = Math.max(1.6, Math.min(3.5, size / 3));
  const colour = (on, k) => {
    const value = layer?.on === on ? valueOf(layer.name, frame, k) : null;
    return value === null ? GREY : colourOf(layer.stops, value);
  };
  const paths = new Map();
  for (const edge of EDGES) {
    const shade = layer?.on === "branch" ? colour("branch", edge.branch)
      : layer?.name.startsWith("residual") ? GREY : colour("bus", edge.to);
    const key = `${shade}|${edge.isTie ? "dot" : "solid"}`;
    if (!paths.has(key)) paths.set(key, []);
    paths.get(key).push(edge.path);
  }
  const marked = new Set(GRID.marks.flatMap((mark) => mark.branches ?? []));
  const halo = EDGES.filter((edge) => marked.has(GRID.branches[edge.branch])).map((x) => x.path);
  const traces = [strokes(halo, {color: "#f6b8b3", width: width + 8})];
  for (const [key, own] of paths) {
    const [color, dash] = key.split("|"), isBold = layer?.on === "branch" && color !== GREY;
    traces.push(strokes(joined(own), {color, dash, width: isBold ? 1.5 * width : width}));
  }

  // In a large grid only the buses that say more than their lines have a dot.
  const shades = GRID.buses.map((_, k) => colour("bus", k));
  const isSparse = layer?.name.startsWith("residual");
  const dots = GRID.buses.map((_, k) => k).filter((k) =>
    count <= MOST_DOTS || (isSparse ? shades[k] !== GREY : layer?.on === "bus" && LEGS[k].length));
  const at = (buses) => ({x: buses.map((k) => GRID.x[k]), y: buses.map((k) => GRID.y[k])});
  const rank = (k) => (isSparse && valueOf(layer.name, frame, k)) || 0;
  dots.sort((first, second) => rank(first) - rank(second));
  const sizes = dots.map((k) => (shades[k] === GREY ? 0.5 : rank(k) > 4 ? 1.5 : 1) * size);
  const ring = (symbol, size) => ({symbol, size, color: INK, line: {width: 1.6}});
  const quiet = {mode: "markers", hoverinfo: "skip"};
  traces.push(
    {...at(dots), ...quiet, mode: count <= MOST_NAMES ? "markers+text" : "markers",
      text: dots.map((k) => asText(GRID.buses[k])), textposition: "top right", cliponaxis: false,
      marker: {size: sizes, color: dots.map((k) => shades[k]), opacity: 1, line: {width: 0}}},
    {...at(GRID.sources), ...quiet, marker: ring("square-open", size + 8)},
    {x: [place.point[0]], y: [place.point[1]], ...quiet, marker: ring("circle-open", size + 10)},
    // A line of no width answers the pointer at each of its points, and costs nothing to draw.
    {name: "places", mode: "lines", line: {width: 0}, hoverinfo: "text",
      x: [...GRID.x, ...EDGES.map((edge) => edge.middle[0])],
      y: [...GRID.y, ...EDGES.map((edge) => edge.middle[1])],
      text: [
        ...GRID.buses.map((name, k) => tooltip(`bus ${name}`, busLines(frame, k))),
        ...EDGES.map(({branch}) => tooltip(GRID.branches[branch], layerLines("branch", frame, branch))),
      ]});
  if (layer) traces.push(colourBar(layer, place.point));
  const hidden = {visible: false};
  const layout = {
    xaxis: {...hidden, range: zoom?.x},
    yaxis: {...hidden, range: zoom?.y ?? flatRange(), scaleanchor: GRID.isGeographic ? "x" : undefined},
    margin: {l: 12, r: 12, t: 12, b: 12}, showlegend: false, dragmode: "pan", hovermode: "closest",
    annotations: markLabels(), uirevision: JSON.stringify(zoom ?? "whole"),
  };
  const modeBarButtons = [["zoomIn2d", "zoomOut2d", "zoom2d", "pan2d", "autoScale2d", "toImage"]];
  const tools = {scrollZoom: true, displayModeBar: true, modeBarButtons, doubleClick: "autosize"};
  return draw("map", traces, layout, tools);
}

// A diagram of a few rows is not stretched to the map's height.
function flatRange() {
  const rows = Float64Array.from(GRID.y).sort(), middle = (rows[0] + rows.at(-1)) / 2;
  return !GRID.isGeographic && rows.at(-1) - rows[0] < 4 ? [middle - 2.5, middle + 2.5] : undefined;
}

function colourBar({name, unit, stops}, [x, y]) {
  const [cmin, cmax] = [stops[0][0], stops.at(-1)[0]];
  const colorscale = stops.map(([at, colour]) => [(at - cmin) / (cmax - cmin), colour]);
  const title = {text: `${name}, ${unit}`, side: "right"};
  const colorbar = {title, thickness: 12, len: 0.85, y: 0.46, outlinewidth: 0};
  const marker = {color: [cmin], opacity: 0, cmin, cmax, colorscale, colorbar};
  return {x: [x], y: [y], mode: "markers", hoverinfo: "skip", marker};
}

// Each label leans towards the middle of the map, and those of near places are stacked.
function markLabels() {
  const [x, y] = [GRID.x, GRID.y].map((values) => {
    const sorted = Float64Array.from(values).sort();
    return (value) => (value - sorted[0]) / (sorted.at(-1) - sorted[0] || 1);
  });
  const placed = [];
  return GRID.marks.flatMap((mark) => {
    const point = locate(mark)?.point;
    if (!point) return [];
    const [across, up] = [x(point[0]), y(point[1])];
    let ay = up > 0.6 ? 34 : -34;
    const isTaken = ([a, row]) => Math.abs(a - across) < 0.3 && Math.abs(row - (ay - 420 * up)) < 26;
    while (placed.some(isTaken)) ay += Math.sign(ay) * 13;
    placed.push([across, ay - 420 * up]);
    return [{
      x: point[0], y: point[1], ax: across > 0.5 ? -24 : 24, ay, text: asText(mark.text),
      xanchor: across > 0.5 ? "right" : "left", font: {color: RED, weight: 600}, standoff: 5,
      arrowcolor: RED, arrowwidth: 1.2, arrowhead: 0, bgcolor: "#ffffffe0", bordercolor: RED,
    }];
  });
}

// A line with its band of two sigmas, or for one snapshot a dot with its error bar.
function curve(name, color, values, sigmas) {
  const half = sigmas.map((sigma) => BAND_SIGMAS * (sigma ?? 0));
  const own = {name, y: values, line: {color, width: 1.5}, hovertemplate: "%{y:.5~g}"};
  if (!IS_SERIES) {
    const bars = {array: half, color, visible: half[0] > 0};
    return [{...own, x: [name], mode: "markers", marker: {color, size: 9}, error_y: bars}];
  }
  // Each stretch between two gaps has its own outline.
  const stretches = [[]];
  values.forEach((value, k) => (value === null ? stretches.push([]) : stretches.at(-1).push(k)));
  const edge = (frames, side) => frames.map((k) => [GRID.axis[k], values[k] + side * half[k]]);
  const outlines = stretches.map((frames) => [...edge(frames, 1), ...edge(frames, -1).reverse()]);
  const band = {...strokes(outlines, {width: 0}), fill: "toself", fillcolor: `${color}38`};
  return [band, {...own, x: GRID.axis, mode: values.length < 30 ? "lines+markers" : "lines"}];
}

function drawCurve({frame, layer, place}) {
  const over = (name, k, scale = 1) => GRID.times.map((_, time) => {
    const value = valueOf(name, time, k);
    return value === null ? null : scale * value;
  });
  let traces, limits = layer.limits, title = `${layer.name}, ${layer.unit}`;
  if (layer.name === "voltage" || layer.name === "neutral") {
    const [volt, isNeutral] = [GRID.nominal[place.bus], layer.name === "neutral"];
    const nodes = NODES[place.bus].filter((k) => (GRID.nodePhases[k] === "n") === isNeutral);
    traces = nodes.flatMap((k) => curve(GRID.nodePhases[k], PHASE_COLOURS[GRID.nodePhases[k]],
      over("node", k, volt), over("nodeSigma", k, volt)));
    limits = limits.map((limit) => (isNeutral ? limit : limit * volt));
    title = `${isNeutral ? "neutral to earth" : "to neutral"}, V${ARRAYS.nodeSigma ? " ± 2σ" : ""}`;
  } else {
    const values = over(layer.name, layer.on === "bus" ? place.bus : place.branch);
    traces = curve(layer.name, LINE, values, values.map(() => null));
  }
  const now = {type: "line", yref: "paper", y0: 0, y1: 1, line: {color: INK, width: 1}};
  const shapes = limitLines(limits);
  const hasValues = traces.some((trace) => trace.y.some((value) => value !== null));
  if (IS_SERIES && hasValues) shapes.push({...now, x0: GRID.axis[frame], x1: GRID.axis[frame]});
  return draw("curve", traces, {
    xaxis: {type: !IS_SERIES ? "category" : typeof GRID.axis[0] === "string" ? "date" : "linear"},
    yaxis: {title: {text: title}}, shapes, hovermode: "x unified", margin: {t: 24, r: 4},
    showlegend: IS_SERIES && layer.name === "voltage",
  });
}

function drawProfile({frame, profile}) {
  const isAngle = profile === "angle", isNeutral = profile === "neutral";
  const [values, sigmas] = isAngle ? ["angle", "angleSigma"] : ["node", "nodeSigma"];
  const traces = (isNeutral ? ["n"] : ["a", "b", "c"]).flatMap((phase) => {
    const points = NODES.map((nodes, bus) => {
      const node = nodes.find((k) => GRID.nodePhases[k] === phase) ?? -1;
      const [value, scale] = [valueOf(values, frame, node), isNeutral ? GRID.nominal[bus] : 1];
      const half = BAND_SIGMAS * scale * (valueOf(sigmas, frame, node) ?? 0);
      return value === null ? null : [GRID.distances[bus], scale * value, half, bus];
    });
    const known = ORDER.map((bus) => points[bus]).filter(Boolean), color = PHASE_COLOURS[phase];
    const runs = joined(known.map((end) => [points[GRID.parents[end[3]]], end]).filter(([x]) => x));
    const side = (run, sign) => run.map(([x, y, half]) => [x, y + sign * half]);
    const bands = runs.map((run) => [...side(run, 1), ...side(run, -1).reverse()]);
    const isFew = known.length < 150;
    // In one outline, which returns to its start after each piece, overlaps do not darken.
    const outline = bands.flatMap((band) => [...band, band[0], bands[0][0]]);
    return known.length ? [
      {...strokes([outline], {width: 0, simplify: false}), fill: "toself", fillcolor: `${color}26`},
      strokes(runs, {color, width: isFew ? 1.5 : 0.9}),
      {x: [null], y: [null], name: `phase ${phase}`, mode: "lines", line: {color}},
      {x: known.map(([x]) => x), y: known.map(([, y]) => y), showlegend: false,
        mode: isFew ? "markers" : "lines", marker: {color, size: 5}, line: {width: 0},
        text: known.map((p) => asText(GRID.buses[p[3]])),
        hovertemplate: `bus %{text}, ${phase}: %{y:.4~f}<extra></extra>`},
    ] : [];
  });
  const titles = {voltage: "to neutral, pu", neutral: "neutral to earth, V", angle: "turn from an idle grid, °"};
  return draw("profile", traces, {
    xaxis: {title: {text: GRID.distanceTitle}}, hovermode: "closest", showlegend: !isNeutral,
    yaxis: {title: {text: titles[profile] + (ARRAYS[sigmas] ? " ± 2σ" : "")}},
    shapes: limitLines(GRID.layers.find((layer) => layer.name === profile)?.limits ?? []),
  });
}
