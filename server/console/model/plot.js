// From a query's rows to the lines of a chart.

import { toNumber, toText } from "../api/json.js";
import { isFloat, isInteger, isNumber, isTime, toSeconds, windowColumn } from "./columns.js";

/** @import {Column, Row} from "../api/types.js" */

/**
 * Without `x`, rows are plotted by their offset; without `series`, as one line.
 * @typedef {{x?: Column, y?: Column, series?: Column}} Axes
 * @typedef {{label: string, values: (number | null)[], provisional?: (number | null)[]}} Line
 * @typedef {{final: Map<number, number>, provisional: Map<number, number>}} Points
 */

const MAX_LINES = 8;

/**
 * The distance between two larger values could overflow.
 * @param {number} value
 */
const isPlottable = (value) => Math.abs(value) <= 1e300;

/** @param {Column} column */
const isRank = ({ name }) => /^(rank|row_?num(ber)?|rn)$/i.test(name);

/**
 * Whether the column names a thing, rather than measures it.
 * @param {Column} column
 */
function isKey(column) {
  if (!isInteger(column)) return column.type === "TEXT" || column.type === "BOOLEAN";
  return isRank(column) || /(^|_)(id|key|code|type|number|partition)$/i.test(column.name);
}

/**
 * @param {Column[]} columns
 * @returns {Axes}
 */
export function suggestAxes(columns) {
  const measures = columns.filter((column) => isNumber(column) && !isKey(column));
  const middle = measures.find(({ name }) => /^(mean|avg|average|median|p50)(?![a-z\d])/i.test(name));
  const y = middle ?? measures.find(isFloat) ?? measures.at(0) ?? columns.findLast(isNumber);
  const keys = columns.filter((column) => column !== y && isKey(column));
  // A ranking is plotted by rank, because the keys that hold the ranks change between windows.
  return { x: windowColumn(columns) ?? columns.find(isTime), y, series: keys.find(isRank) ?? keys.at(0) };
}

/**
 * The series with most points, of those in `only` unless it is empty. Of rows at the same place, the last counts.
 * @param {{final: Row[], provisional: Row[], firstOffset: number}} rows
 * @param {Axes & {y: Column}} axes
 * @param {string[]} only
 */
export function plot({ final, provisional, firstOffset }, { x, y, series }, only) {
  /** @type {Map<string, Points>} */
  const groups = new Map();
  let hasOverlaps = false;
  for (const [index, row] of [...final, ...provisional].entries()) {
    const at = x ? position(row, x) : firstOffset + index;
    const value = toNumber(row[y.name]);
    if (!isPlottable(at) || !isPlottable(value)) continue;
    const label = series ? toText(row[series.name]) : y.name;
    const group = groups.get(label) ?? { final: new Map(), provisional: new Map() };
    const points = index < final.length ? group.final : group.provisional;
    hasOverlaps ||= points.has(at);
    points.set(at, value);
    groups.set(label, group);
  }

  const shown = [...groups]
    .filter(([label]) => !series || only.length === 0 || only.includes(label))
    .sort(([, a], [, b]) => b.final.size - a.final.size)
    .slice(0, MAX_LINES)
    .sort(([a], [b]) => a.localeCompare(b, "en", { numeric: true }));
  const places = shown.flatMap(([, group]) => [...group.final.keys(), ...group.provisional.keys()]);
  const xs = [...new Set(places)].sort((a, b) => a - b);
  /** @type {Line[]} */
  const lines = shown.map(([label, group]) => ({
    // A bare number would not say what it is.
    label: series && isNumber(series) ? `${series.name} ${label}` : label,
    values: xs.map((at) => group.final.get(at) ?? null),
    provisional: xs.map((at) => group.provisional.get(at) ?? null),
  }));
  return { xs, lines, seriesCount: groups.size, hasOverlaps };
}

/**
 * @param {Row} row
 * @param {Column} column
 */
const position = (row, column) => (isTime(column) ? toSeconds(toText(row[column.name])) : toNumber(row[column.name]));
