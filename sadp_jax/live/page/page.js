"use strict";
// Names and messages are the user's, so they only ever become text nodes.
const byId = (id) => document.getElementById(id);
const HEIGHT = 190, LEFT = 56, BOTTOM = 22, TOP = 8;
const DRIVERS = { nobody: "nothing is written", "safe values": "the safe values are sent" };

function element(tag, text, attributes = {}) {
  const made = ["svg", "path", "text"].includes(tag)
    ? document.createElementNS("http://www.w3.org/2000/svg", tag) : document.createElement(tag);
  made.textContent = text;
  for (const [name, value] of Object.entries(attributes)) made.setAttribute(name, value);
  return made;
}
const shown = (value) => (value === null ? "missing" : String(Number(value.toPrecision(5))));
const clock = (time) => new Date(1000 * time).toLocaleTimeString([], { hourCycle: "h23" });

function ticks(low, high, steps) {
  const step = steps.find((size) => (high - low) / size <= 6) ?? (high - low) / 4, found = [];
  for (let k = Math.ceil(low / step); k * step <= high && found.length < 9; k++) found.push(k * step);
  return found;
}

// A line is {kind, times, values}, and a band also has the lower edge `below`. A null is a gap.
function chart(title, note, lines, limits, [start, end], idle) {
  const width = byId("charts").clientWidth, svg = element("svg", "", { role: "img", "aria-label": title });
  const all = lines.filter((line) => !line.below).flatMap((line) => line.values).filter((value) => value !== null);
  let [low, high] = all.length ? [Math.min(...all), Math.max(...all)] : [0, 1];
  const near = limits.filter((limit) => limit !== null && limit > 1.5 * low - high / 2 && limit < 1.5 * high - low / 2);
  [low, high] = [Math.min(low, ...near), Math.max(high, ...near)];
  const margin = 0.08 * (high - low) || 0.01 * Math.abs(high) || 1;
  [low, high] = [low - margin, high + margin];
  const x = (time) => (LEFT + ((time - start) / (end - start || 1)) * (width - LEFT - 30)).toFixed(1);
  const y = (value) => (TOP + Math.min(Math.max((high - value) / (high - low), 0), 1) * (HEIGHT - TOP - BOTTOM)).toFixed(1);
  const draw = (kind, d) => svg.append(element("path", "", { class: kind, d }));

  draw("other", idle.map(([from, to]) => `M${x(from)} ${y(low)}V${y(high)}H${x(to)}V${y(low)}Z`).join(""));
  const decade = 10 ** Math.floor(Math.log10((high - low) / 6));
  for (const value of ticks(low, high, [1, 2, 5, 10].map((k) => k * decade))) {
    draw("grid", `M${x(start)} ${y(value)}H${x(end)}`);
    svg.append(element("text", shown(value), { x: LEFT - 6, y: +y(value) + 4, "text-anchor": "end" }));
  }
  const periods = [1, 2, 5, 10, 30, 60, 120, 300, 600, 1800, 3600, 7200, 21600, 43200];
  for (const time of ticks(start, end, periods.filter((size) => size * width > 80 * (end - start)))) {
    const label = end - start > 172800 ? new Date(1000 * time).toLocaleDateString() : clock(time);
    svg.append(element("text", label, { x: x(time), y: HEIGHT - 5, "text-anchor": "middle" }));
  }
  for (const limit of near) draw("limit", `M${x(start)} ${y(limit)}H${x(end)}`);
  for (const { kind, times, values, below } of lines) {
    const point = (value, k) => `${x(times[k])} ${y(value)}`;
    const edge = values.map((value, k) => (value === null ? "" : `${(values[k - 1] ?? null) === null ? "M" : "L"}${point(value, k)}h0`));
    draw(kind, edge.join("") + (below ? `L${below.map(point).reverse().join("L")}Z` : ""));
  }
  const heading = element("h2", title), section = element("section", "");
  heading.append(element("span", note));
  section.append(heading, svg);
  return section;
}

function charts(status, trends) {
  const { names, plan, dt, limits } = status, times = trends.time, now = status.time;
  const ahead = (first) => plan.actions.map((_, k) => now + (k + first) * dt);
  const span = [Math.min(times[0] ?? now, now - dt), now + (plan ? plan.actions.length * dt : 0)];
  const idle = times.flatMap((time, k) => (trends.mode[k] === "auto" && trends.driver[k] !== "safe values" ? [] : [[time, times[k + 1] ?? now]]));
  const past = (kind, column, latest) => ({ kind, times: [...times, now], values: [...(trends[column] ?? []), latest] });
  return [
    ...names.measurements.map((name, i) => {
      const lines = [past("wanted", `${name} setpoint`, status.setpoints[i]), past("value", name, status.readings[i])];
      if (plan) {
        const edge = (side) => plan.outputs.map((row, k) => row[i] + 2 * side * plan.std[k][i]);
        lines.push({ kind: "band", times: ahead(1), values: edge(1), below: edge(-1) }, { kind: "plan", times: ahead(1), values: edge(0) });
      }
      const note = `${shown(status.readings[i])}, setpoint ${shown(status.setpoints[i])}`;
      return chart(name, note, lines, [limits.y_min[i], limits.y_max[i]], span, idle);
    }),
    ...names.actuators.map((name, i) => {
      const lines = [past("value", name, status.u[i])], advises = status.mode !== "auto";
      if (advises) lines.unshift(past("wanted", `${name} advice`, status.advice[i]));
      if (plan) lines.push({ kind: "plan", times: ahead(0), values: plan.actions.map((row) => row[i]) });
      return chart(name, shown(status.u[i]) + (advises ? `, advice ${shown(status.advice[i])}` : ""), lines, [], span, idle);
    }),
    ...names.disturbances.map((name, i) => {
      const value = status.readings[names.measurements.length + i];
      return chart(name, shown(value), [past("value", name, value)], [], span, idle);
    }),
  ];
}

function announce(text, stale) {
  byId("state").textContent = text;
  byId("state").className = stale ? "stale" : "";
}

function show({ status, age, trends }) {
  if (!status) return announce("No loop has written to this folder yet", true);
  const driver = DRIVERS[status.driver] ?? `the ${status.driver.length === 3 ? status.driver.toUpperCase() : status.driver} drives`;
  if (status.stopped) announce(`Stopped at ${clock(status.time)}`, true);
  else if (age > 3 + 2 * status.dt) announce(`No word from the loop since ${clock(status.written)}`, true);
  else announce(`${status.mode[0].toUpperCase()}${status.mode.slice(1)}: ${driver}${status.missed ? ` (${status.missed} missed)` : ""}`, false);
  byId("alarms").replaceChildren(...Object.values(status.alarms).map((text) => element("li", text)));
  const events = status.events.map(({ time, text }) => element("li", `${clock(time)}  ${text}`)).reverse();
  byId("events").replaceChildren(...(events.length ? events : [element("li", "None")]));
  byId("charts").replaceChildren(...charts(status, trends));
}

async function refresh() {
  let data;
  try {
    data = await (await fetch(`data?rows=${byId("rows").value}`)).json();
  } catch {
    return announce("sadp watch does not answer, so this page is out of date", true);
  }
  show(data);
}
byId("rows").addEventListener("change", refresh);
(async function repeat() {
  try { await refresh(); } finally { setTimeout(repeat, 1000); }
})();
