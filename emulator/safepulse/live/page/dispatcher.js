"use strict";

const REFRESH_MS = 2000;
const shown = {};
const LINES = [
  ["baseline", { color: "#777", dash: "dash", width: 1 }],
  ["meter", { color: "#0072b2", width: 2 }],
  ["target", { color: "#d55e00", width: 2 }],
  ["ceiling", { color: "#d55e00", dash: "dot", width: 2 }],
];

function power(kw) {
  if (kw == null) return "–";
  const [unit, sizeKw] = powerUnit(Math.abs(kw));
  return `${(kw / sizeKw).toFixed(1).replace("-", "−")} ${unit}`;
}

// No text from outside goes to Plotly, which would read it as markup.
function showChart({ chart, now_unix_s, utc_offset_s, meter }) {
  const moment = (unixS) => new Date(1000 * (unixS + utc_offset_s)).toISOString().slice(0, -1);
  const valuesKw = LINES.flatMap(([name]) => chart[`${name}_kw`]).filter((kw) => kw != null);
  const [unit, sizeKw] = powerUnit(Math.max(0, ...valuesKw));
  const traces = LINES.map(([name, style]) => ({
    name, x: chart.unix_s.map(moment), y: chart[`${name}_kw`].map((kw) => (kw == null ? null : kw / sizeKw)),
    // A meter may be read less often than once a minute. Its dots show where.
    mode: name === "meter" ? "lines+markers" : "lines", marker: { size: 3 }, line: style,
  })).filter((trace) => trace.y.some((value) => value != null));
  const spans = chart.promised_unix_s.map(([from, until]) => ({
    ...line(moment(from), moment(until), 0, 1), type: "rect", layer: "below", fillcolor: "#fdf0dc", line: { width: 0 },
  }));
  const [now, range] = [moment(now_unix_s), [chart.unix_s[0], chart.unix_s.at(-1)].map(moment)];
  element("power-plot").hidden = !traces.length;
  element("plot-note").textContent =
    !meter ? "There is no meter. Start the dispatcher with --meter-topic to see one."
    : !traces.length ? "There is no recent reading."
    : chart.is_fleet_alone ? "The meter was not read before the first command, so the baseline and target leave out any other load."
    : "";
  if (!traces.length) return;
  Plotly.react("power-plot", traces,
    { ...layout("", unit, { type: "date", range }, {}, [...spans, line(now, now, 0, 1)]), showlegend: true }, PLOT_OPTIONS);
}

function showTiles({ chart, meter, wanted_kw, held_share, resting_share }) {
  const ceilingKw = chart.ceiling_kw[chart.now];
  element("meter").textContent = power(meter?.power_kw);
  element("aim").textContent = wanted_kw != null ? "Signal asks for" : ceilingKw != null ? "Ceiling" : "Target";
  element("target").textContent = power(wanted_kw ?? ceilingKw ?? chart.target_kw[chart.now]);
  for (const [id, share] of [["held", held_share], ["resting", resting_share]]) {
    element(id).textContent = `${Math.round(100 * share)}%`;
    element(`${id}-bar`).value = share;
  }
}

function show(state) {
  element("fleet").textContent = `Fleet ${state.fleet}${state.speed === 1 ? "" : `, at ${state.speed}× real time`}`;
  element("alert").textContent = "";
  element("trouble").hidden = !state.troubles.length;
  for (const id of ["troubles", "status", "coming", "past"]) {
    const text = JSON.stringify(state[id]);
    if (text !== shown[id]) fillTable(id, state[id] ?? []); // or a reader could not select and copy
    shown[id] = text;
  }
  if (!state.chart) return;
  showTiles(state);
  showChart(state);
}

follow(show, REFRESH_MS, "The dispatcher does not answer. This is what it last showed.");
