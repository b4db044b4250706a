// Rows of SQL values, a page at a time.

import { toNumber, toText } from "../api/json.js";
import { isFloat, isNumber, isTime } from "../model/columns.js";
import { h, patch } from "./dom.js";
import { count, cut, time } from "./format.js";
import { button, table } from "./parts.js";

/** @import {Column, Row} from "../api/types.js" */
/** @import {TableColumn} from "./parts.js" */

/** @typedef {{columns: TableColumn<Row>[], rows: Row[], note: string, rowClass?: (row: Row) => string}} Content */

const PAGE_ROWS = 50;
const MAX_CELL_CHARACTERS = 2000;
const ROUNDED_DECIMALS = 3;

/**
 * Shows a column's values exactly.
 * @param {Column} column
 * @returns {TableColumn<Row>}
 */
export function valueColumn(column) {
  const cell = (/** @type {Row} */ row) => {
    const value = row[column.name] ?? null;
    if (value === null) return h("span", { class: "null" }, "NULL");
    if (isTime(column)) return time(toText(value));
    const text = cut(toText(value), MAX_CELL_CHARACTERS);
    return typeof value === "object" && !isNumber(column) ? h("code", { class: "nested", title: text }, text) : text;
  };
  const kind = isNumber(column) ? "number" : isTime(column) ? "time" : "text";
  return { title: column.name, hint: column.type, class: kind, cell };
}

/**
 * Shows a column's values. Floating-point values line up at their decimal point, with all digits in a tooltip.
 * @param {Column} column
 * @returns {TableColumn<Row>}
 */
export function roundedColumn(column) {
  const exact = valueColumn(column);
  const cell = (/** @type {Row} */ row) => {
    const value = toNumber(row[column.name]);
    const suitsDecimals = value === 0 || (Math.abs(value) >= 0.1 && Math.abs(value) < 1e12);
    return suitsDecimals ? h("span", { title: value }, value.toFixed(ROUNDED_DECIMALS)) : exact.cell(row);
  };
  return isFloat(column) ? { ...exact, cell } : exact;
}

export class PagedTable {
  #body = h("div", { class: "rows" });
  #note = h("span", { class: "note" });
  #range = h("span");
  #previous = button("Previous", () => this.#turn(-1));
  #next = button("Next", () => this.#turn(1));
  #pager = h("div", { class: "tools" }, this.#range, this.#previous, this.#next);
  #footer = h("footer", { hidden: true }, this.#note, this.#pager);
  element = h("div", {}, this.#body, this.#footer);

  #page = 0;
  /** @type {Content} */
  #content = { columns: [], rows: [], note: "" };

  /** @param {Content} content */
  show(content) {
    this.#content = content;
    this.#turn(0);
  }

  /** @param {HTMLElement} message */
  showInstead(message) {
    patch(this.#body, message);
    this.#footer.hidden = true;
  }

  /** @param {number} pages */
  #turn(pages) {
    const { columns, rows, note, rowClass } = this.#content;
    const lastPage = Math.max(0, Math.ceil(rows.length / PAGE_ROWS) - 1);
    this.#page = Math.min(this.#page + pages, lastPage);
    const first = this.#page * PAGE_ROWS;
    const shown = rows.slice(first, first + PAGE_ROWS);
    patch(this.#body, table(columns, shown, rowClass));
    if (pages !== 0) this.#body.firstElementChild?.scrollTo({ top: 0 });
    patch(this.#note, note);
    patch(this.#range, `${count(first + 1)}–${count(first + shown.length)} of ${count(rows.length)}`);
    this.#previous.disabled = this.#page === 0;
    this.#next.disabled = this.#page === lastPage;
    this.#pager.hidden = lastPage === 0;
    this.#footer.hidden = false;
  }
}
