// What a column's SQL type means for showing it.

/** @import {Column} from "../api/types.js" */

/** @param {Column} column */
export const isFloat = ({ type }) => type === "DOUBLE" || type === "FLOAT";

/** @param {Column} column */
export const isInteger = ({ type }) => /^(TINY|SMALL|BIG)?INT\b/.test(type);

/** @param {Column} column */
export const isNumber = (column) => isFloat(column) || isInteger(column) || column.type.startsWith("DECIMAL");

/** @param {Column} column */
export const isTime = ({ type }) => type === "DATE" || type.startsWith("TIMESTAMP");

/**
 * The column that best tells windows apart. The windows of CUMULATE share their start.
 * @param {Column[]} columns
 */
export function windowColumn(columns) {
  const named = (/** @type {string} */ name) => columns.find((column) => column.name.toLowerCase() === name);
  return named("window_end") ?? named("window_time") ?? named("window_start");
}

/**
 * Seconds since 1970. A time without an offset is in UTC, where JavaScript would take it as local.
 * @param {string} time
 */
export const toSeconds = (time) => Date.parse(/T[\d:.]+$/.test(time) ? `${time}Z` : time) / 1000;
