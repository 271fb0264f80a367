// The controls of the map: layers, the time slider, the search, and clicks on cards and places.
"use strict";
const byId = (id) => document.getElementById(id);
const CARDS = [...document.querySelectorAll(".card[data-target]")];
const TARGETS = CARDS.map((card) => JSON.parse(card.dataset.target));
const FIRST = TARGETS.find((target) => target.layer === "voltage") ?? TARGETS[0] ?? {};
const view = {
  frame: GRID.start,
  layer: GRID.layers[0],
  profile: "voltage",
  place: locate(FIRST) ?? locate({bus: GRID.buses[GRID.sources[0]]}),
};
let isDue = false, drawnProfile = "";

function render() {
  isDue = false;
  const {frame, layer, place} = view, branch = GRID.branches[place.branch];
  byId("slider").value = frame;
  byId("time").textContent = GRID.times[frame];
  for (const [id, chosen] of [["layers", layer?.name], ["profiles", view.profile]]) {
    for (const button of byId(id).children) button.ariaPressed = button.value === chosen;
  }
  const flows = layerLines("branch", frame, place.branch).join(", ");
  const lines = [...busLines(frame, place.bus, 200), ...(flows ? [`${branch}: ${flows}`] : [])];
  const bus = `Bus ${GRID.buses[place.bus]}`;
  byId("place-name").textContent = layer?.on === "branch" && branch ? branch : bus;
  byId("values").textContent = lines.join("\n");
  if (!byId("curve").hidden) drawCurve(view);
  const profile = `${view.profile} ${frame}`;
  if (!byId("along").hidden && profile !== drawnProfile) drawProfile(view);
  drawnProfile = profile;
  return drawMap(view);
}

// A slider fires faster than a large grid can be drawn.
function show(change) {
  Object.assign(view, change);
  if (!isDue) setTimeout(render);
  isDue = true;
}

function addButtons(id, title, names, choose) {
  byId(id).append(names.length ? title : "");
  for (const name of names) {
    const button = Object.assign(document.createElement("button"), {value: name, textContent: name});
    button.onclick = () => choose(name);
    byId(id).append(button);
  }
}

function layerNamed(name) {
  return GRID.layers.find((layer) => layer.name === name);
}

function find(text) {
  const wanted = text.trim().toLowerCase();
  const named = [
    ...GRID.buses.map((bus) => [bus, {bus}]),
    ...GRID.legs.map(([bus, name]) => [name, {bus: GRID.buses[bus]}]),
    ...GRID.branches.map((branch) => [branch, {branch}]),
  ].map(([name, target]) => [name.toLowerCase(), target]);
  const match = named.find(([name]) => name === wanted) ?? named.find(([name]) => name.includes(wanted));
  return wanted && match ? locate(match[1]) : null;
}

// A large map closes in on a place that was asked for by name.
function closeUp(place) {
  if (GRID.buses.length < 300) return undefined;
  const [x, y] = [GRID.x, GRID.y].map((values, k) => {
    const sorted = Float64Array.from(values).sort(), half = (sorted.at(-1) - sorted[0]) / 10;
    return [place.point[k] - half, place.point[k] + half];
  });
  return {x, y};
}

byId("clock").hidden = !IS_SERIES;
byId("curve").hidden = !GRID.axis || !GRID.layers.length;
byId("along").hidden = !ARRAYS.node;
byId("slider").max = GRID.times.length - 1;
byId("slider").oninput = (event) => show({frame: Number(event.target.value)});
byId("search").onchange = ({target}) => {
  const place = find(target.value);
  target.setCustomValidity(place || !target.value ? "" : "No bus, customer or branch has this name.");
  target.reportValidity();
  if (place) show({place, zoom: closeUp(place)});
};
addButtons("layers", "Colour by ", GRID.layers.map((x) => x.name), (name) => show({layer: layerNamed(name)}));
const PROFILES = ["voltage", ...(layerNamed("neutral") ? ["neutral"] : []), "angle"];
addButtons("profiles", "Along the feeder ", PROFILES, (profile) => show({profile}));
CARDS.forEach((card, k) => {
  const target = TARGETS[k], place = locate(target), frame = GRID.positions.indexOf(target.time);
  if (!place) return;
  Object.assign(card, {role: "button", tabIndex: 0, title: "Show on the map"});
  card.onclick = () => {
    const layer = layerNamed(target.layer) ?? view.layer;
    show({place, layer, frame: frame < 0 ? view.frame : frame, zoom: undefined});
    byId("map").scrollIntoView({block: "nearest"});
  };
  card.onkeydown = (event) => event.key === "Enter" && card.click();
});
render().then((map) => map.on("plotly_click", ({points: [{pointIndex}]}) => {
  const edge = EDGES[pointIndex - GRID.buses.length];
  show({place: locate(edge ? {branch: GRID.branches[edge.branch]} : {bus: GRID.buses[pointIndex]})});
}));
