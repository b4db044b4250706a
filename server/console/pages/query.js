// A query's page.

import { h } from "../ui/dom.js";
import { bytes, count, optional, sentence, time } from "../ui/format.js";
import { badge, droppedCount, facts, notice, queryState, stateTone } from "../ui/parts.js";
import { tasksTab } from "./cluster.js";
import { planTab } from "./definition.js";
import { droppedTab } from "./dropped.js";
import { metricCharts, queryPanels } from "./metrics.js";
import { resultsTab } from "./results.js";
import { href } from "./routes.js";
import { tabbedPage } from "./tabbed.js";

/**
 * @param {string} name
 * @param {string} tab
 * @param {import("./routes.js").Context} context
 */
export function queryPage(name, tab, context) {
  const { monitor } = context;
  /** @type {import("./tabbed.js").Frame<import("../api/types.js").Query>} */
  const frame = {
    section: "queries",
    items: () => monitor.queries,
    hasEnded: ({ state }) => state === "finished" || state === "faulted",
    summary: (query) => summary(query, monitor.history.latest(name)),
    tabs: [
      { id: "", title: "Results", open: resultsTab },
      { id: "plan", title: "Plan", open: planTab },
      { id: "tasks", title: "Tasks", open: tasksTab, needsCluster: true },
      { id: "metrics", title: "Metrics", open: (_query, context) => metricCharts(queryPanels(name), context) },
      { id: "dropped", title: "Dropped rows", open: droppedTab },
    ],
  };
  return tabbedPage(frame, name, tab, context);
}

/**
 * @param {import("../api/types.js").Query} query
 * @param {import("../model/history.js").Figures} figures
 */
function summary(query, figures) {
  const { name, detail } = query;
  const state = queryState(query);
  const streams = query.streams.flatMap((stream) => [", ", h("a", { href: href("streams", stream) }, stream)]).slice(1);
  const dropped = href("queries", name, "dropped");
  const status = state === "finished" ? "Its streams are finished, so these are all its results" : sentence(detail);
  return [
    h("header", { class: "title" }, h("h1", {}, name), badge(state), h("p", {}, "Query on ", ...streams)),
    status !== "" && notice(state === "running" ? "info" : stateTone(state), status),
    facts([
      ["Results", count(query.rows)],
      ["Late", droppedCount(query.late, dropped)],
      ["Failed", droppedCount(query.failed, dropped)],
      ["State size", optional(figures.state, bytes)],
      ["Watermark", optional(query.watermark, time)],
      ["Next window closes", optional(query.next_close, time)],
    ]),
  ];
}
