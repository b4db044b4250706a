// The whole server at a glance.

import { SERVER } from "../model/history.js";
import { h, patch } from "../ui/dom.js";
import { bytes, count, duration, optional, percent, rate, time } from "../ui/format.js";
import {
  badge,
  card,
  droppedCount,
  empty,
  facts,
  notice,
  queryState,
  stateTone,
  streamState,
  table,
} from "../ui/parts.js";
import { nodesCard } from "./cluster.js";
import { metricCharts, serverPanels } from "./metrics.js";
import { href } from "./routes.js";

/** @import {Monitor} from "../model/monitor.js" */

const MAX_TROUBLES = 3;

/** @param {import("./routes.js").Context} context */
export function overviewPage(context) {
  const { monitor, signal } = context;
  const summary = h("div", { class: "stack" });
  const lists = h("div", { class: "stack" });
  const charts = metricCharts(serverPanels(monitor), context);
  monitor.watch(() => {
    const isBare = monitor.streams.length === 0;
    charts.hidden = isBare;
    lists.hidden = isBare;
    if (!monitor.updated) return patch(summary, empty("Connecting to the server…"));
    patch(summary, ...troubles(monitor), isBare ? welcome() : totals(monitor), monitor.isCluster && nodesCard(monitor));
    patch(lists, card("Streams", [], streamTable(monitor)), card("Queries", [], queryTable(monitor)));
  }, signal);
  return h("div", { class: "stack" }, h("header", { class: "title" }, h("h1", {}, "Overview")), summary, charts, lists);
}

/**
 * Queries that have stopped without a PAUSE, which the table may show only after scrolling.
 * @param {Monitor} monitor
 */
function troubles({ queries }) {
  const stopped = queries.filter((query) => ["faulted", "suspended"].includes(queryState(query)));
  return stopped.slice(0, MAX_TROUBLES).map(({ name, state, detail }) => {
    const link = h("a", { href: href("queries", name) }, "Open");
    return notice(stateTone(state), h("strong", {}, `${name} is ${state}: `), detail, link);
  });
}

function welcome() {
  const editor = h("a", { href: "#/sql" }, "SQL editor");
  const demo = h("code", {}, "weir demo --serve");
  const advice = ["Create one in the ", editor, ", which has examples. For a server with live data, run ", demo, "."];
  return h("div", { class: "card" }, empty("This server has no streams yet", ...advice));
}

/** @param {Monitor} monitor */
function totals({ streams, queries, history, nodes, isCluster }) {
  const sum = (/** @type {number[]} */ values) => count(values.reduce((total, value) => total + value, 0));
  const running = queries.filter((query) => query.state === "running");
  const dropped = [...streams.map((stream) => stream.rejected), ...queries.map((query) => query.late + query.failed)];
  const { memory, cpu, checkpointTime } = history.latest(SERVER);
  return facts([
    ["Queries running", `${count(running.length)} of ${count(queries.length)}`],
    ["Rows in", sum(streams.map((stream) => stream.accepted))],
    ["Results", sum(queries.map((query) => query.rows))],
    ["Dropped", sum(dropped)],
    isCluster ? ["Nodes", count(nodes.length)] : ["Checkpoint time", optional(checkpointTime, duration)],
    [isCluster ? "Node's memory · CPU" : "Memory · CPU", `${optional(memory, bytes)} · ${optional(cpu, percent)}`],
  ]);
}

/**
 * @param {"streams" | "queries"} section
 * @param {{name: string, detail: string}} item
 */
function nameCell(section, { name, detail }) {
  return h("div", {}, h("a", { href: href(section, name) }, name), detail !== "" && h("small", {}, detail));
}

/** @param {Monitor} monitor */
function streamTable({ streams, history }) {
  return table(
    [
      { title: "Name", class: "name", cell: (stream) => nameCell("streams", stream) },
      { title: "State", cell: (stream) => badge(streamState(stream)) },
      { title: "Rate", class: "number", cell: ({ name }) => optional(history.latest(name).input, rate) },
      { title: "Accepted", class: "number", cell: ({ accepted }) => count(accepted) },
      {
        title: "Rejected",
        class: "number",
        cell: ({ name, rejected }) => droppedCount(rejected, href("streams", name, "dropped")),
      },
      { title: "Partitions", class: "number", cell: ({ partitions }) => count(partitions) },
      { title: "Watermark", class: "time", cell: ({ watermark }) => optional(watermark, time) },
    ],
    streams,
  );
}

/** @param {Monitor} monitor */
function queryTable({ queries, history }) {
  if (queries.length === 0)
    return empty("No queries yet", "Register one in the ", h("a", { href: "#/sql" }, "SQL editor"), ".");
  return table(
    [
      { title: "Name", class: "name", cell: (query) => nameCell("queries", query) },
      { title: "State", cell: (query) => badge(queryState(query)) },
      { title: "Results", class: "number", cell: ({ rows }) => count(rows) },
      {
        title: "Late",
        class: "number",
        cell: ({ name, late }) => droppedCount(late, href("queries", name, "dropped")),
      },
      {
        title: "Failed",
        class: "number",
        cell: ({ name, failed }) => droppedCount(failed, href("queries", name, "dropped")),
      },
      { title: "State size", class: "number", cell: ({ name }) => optional(history.latest(name).state, bytes) },
      { title: "Watermark", class: "time", cell: ({ watermark }) => optional(watermark, time) },
    ],
    queries,
  );
}
