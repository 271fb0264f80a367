// One look for every chart, and the charts that need no control.
"use strict";
document.documentElement.classList.add("has-script");
const DATA = JSON.parse(document.getElementById("data").textContent);
const INK = "#1f2933", GREY = "#b8c1cc";

function draw(box, traces, layout, config = {}) {
  const axis = {gridcolor: "#eef0f3", linecolor: GREY, zeroline: false, automargin: true};
  const template = {layout: {
    font: {family: "system-ui, sans-serif", size: 12, color: INK},
    title: {x: 0, y: 1, yanchor: "top", pad: {t: 8}, font: {size: 13.5, weight: 600}},
    margin: {l: 52, r: 12, t: 34, b: 30},
    legend: {orientation: "h", x: 1, xanchor: "right", y: 1, yanchor: "bottom"},
    hoverlabel: {bgcolor: "#fff", bordercolor: GREY, font: {color: INK}, align: "left"},
    xaxis: axis,
    yaxis: axis,
  }};
  const tools = {responsive: true, displayModeBar: false, displaylogo: false, showTips: false};
  return Plotly.react(box, traces, {template, ...layout}, {...tools, ...config});
}

// Plotly reads tags and entities in its labels, so every name passes through here.
function asText(name) {
  return name.replaceAll("&", "&amp;").replaceAll("<", "&lt;").replaceAll(">", "&gt;");
}

// After the map, which is on the first screen.
addEventListener("load", () => document.querySelectorAll(".chart").forEach(
  (box, k) => setTimeout(() => draw(box, DATA.charts[k].data, DATA.charts[k].layout))));
