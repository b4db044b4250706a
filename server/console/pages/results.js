// A query's results as they come: a chart above a table.

import { windowColumn } from "../model/columns.js";
import { h } from "../ui/dom.js";
import { count, counted } from "../ui/format.js";
import { badge, empty } from "../ui/parts.js";
import { roundedColumn } from "../ui/rows.js";
import { feedCard } from "./feed-card.js";
import { resultsChart } from "./results-chart.js";

/** @import {Column, Query, Row} from "../api/types.js" */
/** @import {Feed} from "../model/feed.js" */

/**
 * @param {Query} query
 * @param {import("./routes.js").Context} context
 */
export function resultsTab(query, { monitor, signal }) {
  const chart = resultsChart(query, signal);
  /** @type {(feed: Feed, table: import("../ui/rows.js").PagedTable) => void} */
  const draw = (feed, table) => {
    const { columns, provisional, tail } = feed;
    const final = tail.rows();
    chart.draw({ final, provisional, firstOffset: tail.nextOffset - final.length });
    if (final.length + provisional.length === 0) return table.showInstead(noResults(feed));
    const open = new Set(provisional);
    const mark = (/** @type {Row} */ row) => (open.has(row) ? badge("provisional", "warning") : "final");
    table.show({
      columns: [{ title: "Status", class: "mark", cell: mark }, ...columns.map(roundedColumn)],
      rows: [...newestFirst(provisional, columns), ...newestFirst(final, columns)],
      rowClass: (row) => (open.has(row) ? "provisional" : "final"),
      note: note(feed, final.length),
    });
  };
  const rows = feedCard({ title: "Results", log: query.name, provisional: !monitor.isCluster, draw, signal });
  return h("div", { class: "stack" }, chart.element, rows);
}

/** @param {Feed} feed */
function noResults({ status }) {
  if (status === "finished" || status === "faulted")
    return empty("No results", "It gave none, or they are no longer retained.");
  return empty("No results yet", "They appear here as the query gives them.");
}

/**
 * The rows of one window stay in the order that the query gave them.
 * @param {Row[]} rows
 * @param {Column[]} columns
 */
function newestFirst(rows, columns) {
  const window = windowColumn(columns);
  if (!window) return rows.toReversed();
  return [...Map.groupBy(rows, (row) => row[window.name]).values()].reverse().flat();
}

/**
 * @param {Feed} feed
 * @param {number} final
 */
function note({ tail, provisional, isTruncated }, final) {
  const finals = `${final < tail.nextOffset ? "The latest " : ""}${counted(final, "final row")}`;
  if (provisional.length === 0) return `${finals}, newest first.`;
  return `${finals} and ${isTruncated ? "the first " : ""}${count(provisional.length)} provisional, newest first.`;
}
