// The charts of metrics, for the server, a stream or a query.

import { SERVER, SPAN_SECONDS } from "../model/history.js";
import { Chart } from "../ui/chart.js";
import { h, patch } from "../ui/dom.js";
import { bytes, duration, NOTHING, rate, short } from "../ui/format.js";
import { card } from "../ui/parts.js";

/** @import {Figure} from "../model/history.js" */
/** @import {Monitor} from "../model/monitor.js" */
/** @import {Look} from "../ui/chart-options.js" */

/**
 * A panel's headline is its first line's latest value, or with `isSum`, that of all its lines together.
 * @typedef {[label: string, name: string, figure: Figure]} Source
 * @typedef {{title: string, about: string, look: Look, absent: string, isSum?: boolean, notInCluster?: boolean}} Kind
 * @typedef {Kind & {sources: () => Source[]}} Panel
 */

const MAX_RANKED = 3;
const LEAST_SPAN_SECONDS = 60;

const METRIC = { isTime: true, isMetric: true };
const RATE = { ...METRIC, format: rate };
const ROWS = { ...METRIC, format: short };
const BYTES = { ...METRIC, format: bytes, steps: Array.from({ length: 50 }, (_, power) => 2 ** power) };
const decades = (/** @type {number[]} */ bases) => bases.flatMap((base) => [base, 2 * base, 5 * base]);
const SECONDS = {
  ...METRIC,
  format: duration,
  steps: [
    ...decades([1e-5, 1e-4, 0.001, 0.01, 0.1, 1]),
    ...[10, 30, 60, 120, 300, 600, 1800, 3600, 7200, 21_600, 43_200],
    ...decades([1, 10, 100, 1000, 10_000, 100_000]).map((days) => days * 86_400),
  ],
};

const PANELS = {
  throughput: { title: "Throughput", about: "Rows a second", look: RATE, absent: "No rows so far" },
  latency: {
    title: "Latency",
    about: "From the arrival that closes a window to its delivery",
    look: SECONDS,
    absent: "Measured when a window closes and a subscriber or a sink takes it",
    notInCluster: true,
  },
  lag: {
    title: "Watermark lag",
    about: "How far event time is behind the clock",
    look: SECONDS,
    absent: "No watermark is moving",
  },
  state: { title: "State size", about: "Memory that open windows hold", look: BYTES, absent: "No query holds state" },
  checkpoints: {
    title: "Checkpoints",
    about: "The latest one's size, and the part written anew",
    look: BYTES,
    absent: "None so far. A server with --in-memory takes none",
    notInCluster: true,
  },
  dropped: { title: "Drop rate", about: "Rows dropped a second", isSum: true, look: RATE, absent: "No rows so far" },
  backlog: { title: "Backlog", about: "Rows of input that wait for the query", look: ROWS, absent: "No rows so far" },
};

/**
 * @param {keyof typeof PANELS} kind
 * @param {string} name
 * @param {Record<string, Figure>} figures By label.
 * @returns {Panel}
 */
function panel(kind, name, figures) {
  return { ...PANELS[kind], sources: () => Object.entries(figures).map(([label, figure]) => [label, name, figure]) };
}

/**
 * @param {Monitor} monitor
 * @returns {Panel[]}
 */
export function serverPanels(monitor) {
  /** @type {() => Source[]} */
  const mostBehind = () => {
    const lag = (/** @type {string} */ name) => monitor.history.latest(name).lag ?? -1;
    const names = monitor.streams.map(({ name }) => name).sort((a, b) => lag(b) - lag(a));
    return names.slice(0, MAX_RANKED).map((name) => [name, name, "lag"]);
  };
  return [
    panel("throughput", SERVER, { "rows in": "input", "results out": "output" }),
    panel("latency", SERVER, { p99: "p99", median: "p50" }),
    { ...PANELS.lag, sources: mostBehind },
    panel("state", SERVER, { "all queries": "state" }),
    panel("checkpoints", SERVER, { size: "checkpointSize", written: "checkpointWritten" }),
    panel("dropped", SERVER, { rejected: "rejected", late: "late", failed: "failed" }),
  ];
}

/** @param {string} name */
export const queryPanels = (name) => [
  panel("throughput", name, { "rows in": "input", "results out": "output" }),
  panel("latency", name, { p99: "p99", median: "p50" }),
  panel("lag", name, { [name]: "lag" }),
  panel("state", name, { [name]: "state" }),
  panel("backlog", name, { rows: "backlog" }),
  panel("dropped", name, { late: "late", failed: "failed" }),
];

/** @param {string} name */
export const streamPanels = (name) => [
  panel("throughput", name, { "rows in": "input" }),
  panel("lag", name, { [name]: "lag" }),
  panel("dropped", name, { rejected: "rejected" }),
];

/**
 * @param {Panel[]} panels
 * @param {import("./routes.js").Context} context
 */
export function metricCharts(panels, { monitor, signal }) {
  const cards = panels.map(({ title, about, look, absent, isSum, notInCluster, sources }) => {
    const chart = new Chart(`${title}: ${about}`, signal);
    const headline = h("span", { class: "headline" });
    const element = card(title, [headline], h("p", { class: "about" }, about), chart.element);
    monitor.watch(() => {
      element.hidden = monitor.isCluster && notInCluster === true;
      const { history } = monitor;
      const xs = history.points.map((point) => point.time);
      const lines = sources()
        .map(([label, name, figure]) => ({ label, values: history.values(name, figure) }))
        .filter(({ values }) => values.some((value) => value !== null));
      const latest = lines.flatMap(({ values }) => values.at(-1) ?? []);
      const total = latest.reduce((sum, value) => sum + value, 0);
      patch(headline, latest.length > 0 ? look.format(isSum ? total : latest[0]) : NOTHING);
      if (lines.length === 0) return chart.showInstead(xs.length < 2 ? "Measuring…" : absent);
      const max = xs[xs.length - 1];
      const span = Math.min(SPAN_SECONDS, Math.max(LEAST_SPAN_SECONDS, max - xs[0]));
      chart.draw(xs, lines, look, { min: max - span, max });
    }, signal);
    return element;
  });
  return h("div", { class: "metrics" }, ...cards);
}
