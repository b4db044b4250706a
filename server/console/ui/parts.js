// The small parts that pages are made of.

import { h } from "./dom.js";
import { count } from "./format.js";

/** @import {Child} from "./dom.js" */

/** @typedef {"good" | "info" | "warning" | "bad" | "quiet"} Tone */

/** @type {Record<string, Tone>} */
const STATE_TONES = {
  open: "good",
  running: "good",
  finished: "quiet",
  paused: "warning",
  suspended: "warning",
  faulted: "bad",
};

/** @param {string} state Of a stream or a query. */
export const stateTone = (state) => STATE_TONES[state] ?? "quiet";

/** @param {import("../api/types.js").Stream} stream */
export function streamState({ finished, paused }) {
  if (finished) return "finished";
  return paused ? "paused" : "open";
}

/** @param {import("../api/types.js").Query} query */
export const queryState = ({ state, paused }) => (paused ? "paused" : state);

/**
 * @param {string} text
 * @param {Tone} [tone]
 */
export const badge = (text, tone = stateTone(text)) => h("span", { class: `badge ${tone}` }, text);

/**
 * @param {Tone} tone
 * @param {Child[]} children
 */
export const notice = (tone, ...children) =>
  h("div", { class: `notice ${tone}`, role: tone === "bad" && "alert" }, ...children);

/**
 * @param {string} title
 * @param {Child[]} advice
 */
export const empty = (title, ...advice) =>
  h("div", { class: "empty" }, h("strong", {}, title), advice.length > 0 && h("p", {}, ...advice));

/**
 * @param {string} title
 * @param {Child[]} tools Beside the title.
 * @param {Child[]} body
 */
export function card(title, tools, ...body) {
  const header = h("header", {}, h("h2", {}, title), h("div", { class: "tools" }, ...tools));
  return h("section", { class: "card", "aria-label": title }, header, ...body);
}

/** @param {[label: string, value: Child][]} figures */
export const facts = (figures) =>
  h("dl", { class: "facts" }, ...figures.map(([label, value]) => h("div", {}, h("dt", {}, label), h("dd", {}, value))));

/**
 * @param {string} label
 * @param {() => void} onClick
 */
export function button(label, onClick) {
  const element = h("button", { type: "button" }, label);
  element.addEventListener("click", onClick);
  return element;
}

/**
 * @param {string} label
 * @param {HTMLElement} control
 */
export function field(label, control) {
  control.setAttribute("aria-label", label);
  return h("label", { class: "field" }, h("span", {}, label), control);
}

/**
 * A count of dropped rows, which leads to them.
 * @param {number} rows
 * @param {string} href
 */
export const droppedCount = (rows, href) => (rows === 0 ? "0" : h("a", { class: "dropped", href }, count(rows)));

/**
 * @template Item
 * @typedef {{title: string, hint?: string, class?: string, cell: (item: Item) => Child}} TableColumn
 */

/**
 * @template Item
 * @param {TableColumn<Item>[]} columns
 * @param {Item[]} items
 * @param {(item: Item) => string} [rowClass]
 */
export function table(columns, items, rowClass) {
  const head = columns.map((column) =>
    h("th", { scope: "col", class: column.class, title: column.hint }, column.title),
  );
  const cells = (/** @type {Item} */ item) =>
    columns.map((column) => h("td", { class: column.class }, column.cell(item)));
  const body = items.map((item) => h("tr", { class: rowClass?.(item) }, ...cells(item)));
  return h("div", { class: "scroller" }, h("table", {}, h("thead", {}, h("tr", {}, ...head)), h("tbody", {}, ...body)));
}
