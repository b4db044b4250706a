// JSON whose numbers keep their digits. A double holds neither every BIGINT nor every DECIMAL.

/**
 * @typedef {{rawJSON: string}} RawNumber
 * @type {JSON & {rawJSON(text: string): RawNumber, isRawJSON(value: unknown): value is RawNumber}}
 */
const json = /** @type {never} */ (JSON);

/**
 * Like `JSON.parse`, but a number that would print differently stays as its text, which `JSON.stringify` writes back.
 * @param {string} text
 */
export function parseExact(text) {
  /** @type {(key: string, value: unknown, context?: {source: string}) => unknown} */
  const keepDigits = (_key, value, context) =>
    typeof value === "number" && context && context.source !== String(value) ? json.rawJSON(context.source) : value;
  return json.parse(text, keepDigits);
}

/**
 * A value of `parseExact` as the server wrote it, without the quotes of a text.
 * @param {unknown} value
 */
export function toText(value) {
  if (value === null || value === undefined) return "NULL";
  return typeof value === "string" ? value : json.stringify(value);
}

/**
 * The nearest double, or NaN for what is not a number.
 * @param {unknown} value
 */
export function toNumber(value) {
  if (typeof value === "number") return value;
  return json.isRawJSON(value) ? Number(value.rawJSON) : Number.NaN;
}
