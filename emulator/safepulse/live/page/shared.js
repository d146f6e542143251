// What the dashboard and the dispatcher's page have in common.
"use strict";

const PLOT_OPTIONS = { displayModeBar: false, responsive: true };
const element = (id) => document.getElementById(id);
const powerUnit = (kw) => (kw >= 2e6 ? ["GW", 1e6] : kw >= 2e3 ? ["MW", 1e3] : ["kW", 1]);
const line = (x0, x1, y0, y1) => ({ type: "line", yref: "paper", x0, x1, y0, y1, line: { width: 1, dash: "dot", color: "#555" } });

function layout(xTitle, yTitle, xaxis, yaxis, shapes) {
  return {
    margin: { l: 50, r: 10, t: 10, b: 40 },
    font: { family: "system-ui, sans-serif" },
    legend: { orientation: "h", x: 1, xanchor: "right", y: 1, yanchor: "bottom" },
    xaxis: { title: { text: xTitle }, zeroline: false, fixedrange: true, ...xaxis },
    yaxis: { title: { text: yTitle }, fixedrange: true, ...yaxis },
    barmode: "stack",
    bargap: 0,
    shapes,
  };
}

// Cells are set as text, never as markup: frames, port names and events come from outside.
function fillTable(id, rows) {
  element(id).replaceChildren();
  for (const cells of rows) {
    const row = element(id).insertRow();
    for (const cell of cells) row.insertCell().textContent = cell;
    // A phone hides the headings, and shows each beside its cell.
    row.closest("table").querySelectorAll("th").forEach((heading, place) => row.cells[place]?.setAttribute("data-label", heading.textContent.trim()));
  }
}

async function follow(show, everyMs, whenStopped) {
  const state = await fetch("state").then((reply) => reply.json()).catch(() => null);
  setTimeout(follow, everyMs, show, everyMs, whenStopped);
  if (state) show(state);
  else element("alert").textContent = whenStopped;
}
