"use strict";

const REFRESH_MS = 500;
const form = element("send");
const degrees = (c) => (c == null ? "–" : `${c.toFixed(2)} °C`);

function showPower(state) {
  const baselineKw = state.baseline_kw.at(-1);
  if (baselineKw === undefined) return;
  const [unit, sizeKw] = powerUnit(baselineKw);
  const powerKw = state.power_kw.at(-1);
  const changePercent = baselineKw ? (100 * (powerKw - baselineKw)) / baselineKw : 0;
  element("power").textContent = `${(powerKw / sizeKw).toFixed(1)} ${unit}`;
  element("change").textContent = `${changePercent < 0 ? "−" : "+"}${Math.abs(changePercent).toFixed(1)}%`;

  const [fromMin, untilMin] = [state.from_s / 60, Math.max(state.now_s / 60, 5)];
  const trace = (name, values, style) => ({
    name, x0: fromMin, dx: state.step_s / 60, y: values.map((kw) => kw / sizeKw), mode: "lines", line: style,
  });
  const marks = state.log.filter((entry) => entry.verdict === "obeyed" && entry.at_s >= state.from_s);
  const top = (1.15 * Math.max(...state.power_kw, ...state.baseline_kw)) / sizeKw;
  Plotly.react(
    "power-plot",
    [
      trace("baseline", state.baseline_kw, { color: "#777", dash: "dash", width: 1 }),
      trace("fleet", state.power_kw, { color: "#0072b2", width: 2 }),
    ],
    layout("Minutes of fleet time", unit, { range: [fromMin, untilMin] }, { range: [-top / 50, top] },
      marks.map((entry) => line(entry.at_s / 60, entry.at_s / 60, 0, 1))),
    PLOT_OPTIONS,
  );
}

function showTemperatures({ c, on, off, band_c }) {
  const bars = (name, y, color) => ({ name, type: "bar", x: c, y, marker: { color } });
  const reach = Math.max(band_c, ...c.filter((_, bin) => on[bin] + off[bin] > 0.02).map(Math.abs));
  Plotly.react(
    "temperature-plot",
    [bars("on", on, "#009e73"), bars("off", off, "#e69f00")],
    layout("°C above the owner's set point", "% of homes", { range: [-reach, reach] }, {},
      [-band_c / 2, band_c / 2].map((edge) => line(edge, edge, 0, 1))),
    PLOT_OPTIONS,
  );
}

function showDevices({ connections, boards }) {
  element("devices").hidden = !connections && !boards;
  element("board-table").hidden = !boards;
  if (connections) {
    const { connected, wanted, received, spread_ms } = connections;
    const newest = received ? ` ${received.toLocaleString()} got the newest frame, within ${spread_ms} ms of the first.` : "";
    element("connections").textContent = `${connected.toLocaleString()} of ${wanted.toLocaleString()} connections are up.${newest}`;
  }
  fillTable("boards", (boards ?? []).map((board) => [
    board.name,
    board.connected ? (board.listening ? "listening" : "not on the broker") : "no answer",
    ...[board.temperature_c, board.setpoint_c, board.setpoint_in_force_c].map(degrees),
    board.connected ? (board.relay ? "on" : "off") : "–",
    board.event ?? "–",
  ]));
}

function show(state) {
  element("fleet").textContent = `${state.devices.toLocaleString()} thermostats at ${state.speed}× real time`;
  element("alert").textContent = [
    state.is_connected ? "" : "The broker is away; the fleet runs on.",
    state.is_lagging ? "The fleet cannot keep this pace." : "",
  ].join(" ");
  element("clock").textContent = state.now;
  element("ready").textContent = `${Math.round(100 * state.ready_share)}%`;
  element("ready-bar").value = state.ready_share;
  form.querySelector("button").disabled = !state.can_send;
  if (!state.can_send) element("sent").textContent = "To send from here, start the fleet with --key.";
  const counts = (devices) => Object.entries(devices).map(([name, n]) => `${n.toLocaleString()} ${name.replaceAll("-", " ")}`);
  fillTable("log", state.log.map((entry) => [entry.at, entry.verdict, entry.text, counts(entry.devices).join(", ")]));
  showPower(state);
  showTemperatures(state.distribution);
  showDevices(state);
}

function showFieldsOfProtocol() {
  const chosen = form.elements.protocol.selectedOptions[0].dataset;
  const keys = chosen.keys.split(" ");
  element("about").textContent = chosen.about;
  for (const label of form.querySelectorAll("[data-optional]")) {
    const field = label.querySelector("input, select");
    field.disabled = label.hidden = !keys.includes(field.name);
  }
}

form.addEventListener("submit", async (event) => {
  event.preventDefault();
  const { low, high, ...keys } = Object.fromEntries(new FormData(form));
  const headers = { "Content-Type": "application/json", "X-Token": document.querySelector("[name=token]").content };
  element("sent").textContent = "Sending…";
  const reply = await fetch("send", { method: "POST", headers, body: JSON.stringify({ ...keys, cohort: [low, high] }) })
    .then((answer) => answer.json())
    .catch(() => ({ error: "Not sent: the fleet has stopped." }));
  element("sent").textContent = reply.error ?? `Sent ${reply.sent}.`;
  element("sent").className = reply.error ? "refused" : "";
});
form.elements.protocol.addEventListener("change", showFieldsOfProtocol);
showFieldsOfProtocol();
follow(show, REFRESH_MS, "The fleet has stopped.");
