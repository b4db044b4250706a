// A cluster's nodes, and the tasks that they run for a query.

import { toApiError } from "../api/http.js";
import { toNumber, toText } from "../api/json.js";
import { show } from "../model/monitor.js";
import { h, patch } from "../ui/dom.js";
import { bytes, count, counted, optional, time } from "../ui/format.js";
import { badge, card, empty, table } from "../ui/parts.js";
import { PagedTable } from "../ui/rows.js";

/** @import {ClusterNode, Row} from "../api/types.js" */
/** @import {TableColumn} from "../ui/parts.js" */

/** @type {TableColumn<ClusterNode>[]} */
const NODE_COLUMNS = [
  { title: "Node", cell: ({ node, is_this }) => h("div", {}, node, is_this && " ", is_this && badge("this node")) },
  { title: "Host", hint: "As the broker sees it", cell: ({ host }) => host },
  { title: "Slots", class: "number", cell: ({ slots }) => count(slots) },
  { title: "Tasks", class: "number", cell: ({ tasks }) => count(tasks) },
];

/** @type {TableColumn<Row>[]} */
const TASK_COLUMNS = [
  { title: "Stage", class: "number", cell: ({ stage }) => toText(stage) },
  { title: "Partition", class: "number", cell: ({ partition }) => toText(partition) },
  { title: "Node", cell: ({ node }) => optional(node, toText) },
  { title: "Watermark", class: "time", cell: ({ watermark }) => optional(watermark, (value) => time(toText(value))) },
  { title: "State size", class: "number", cell: (row) => optional(row.state_bytes, (size) => bytes(toNumber(size))) },
];

/** @type {TableColumn<Row>} */
const FAULT_COLUMN = { title: "Fault", class: "reason", cell: ({ detail }) => toText(detail) };

/** @param {import("../model/monitor.js").Monitor} monitor */
export function nodesCard({ nodes, nodesError }) {
  const problem = h("p", { class: "problem" }, nodesError && `Cannot refresh the nodes: ${nodesError.message}`);
  return card("Nodes", [], problem, table(NODE_COLUMNS, nodes));
}

/**
 * @param {import("../api/types.js").Query} query
 * @param {import("./routes.js").Context} context
 */
export function tasksTab({ name }, { monitor, signal }) {
  const tasks = new PagedTable();
  const problem = h("p", { class: "problem" });
  tasks.showInstead(empty("Loading…"));
  let isAsking = false;
  /** @type {Date | undefined} */
  let askedAt;
  monitor.watch(async () => {
    if (isAsking || askedAt === monitor.updated) return;
    isAsking = true;
    askedAt = monitor.updated;
    try {
      const rows = (await show("TASKS")).filter(({ query }) => query === name);
      const columns = rows.some(({ detail }) => detail) ? [...TASK_COLUMNS, FAULT_COLUMN] : TASK_COLUMNS;
      if (rows.length === 0) tasks.showInstead(empty("No tasks"));
      else tasks.show({ columns, rows, note: `${counted(rows.length, "task")}.` });
      patch(problem);
    } catch (error) {
      patch(problem, `Cannot refresh the tasks: ${toApiError(error).message}`);
    }
    isAsking = false;
  }, signal);
  return card("Tasks", [], problem, tasks.element);
}
