// SQL as text: its tokens, for colour, and the place that an error names.

/**
 * @typedef {{kind: "comment" | "text" | "number" | "keyword" | "plain", text: string}} Token
 * @typedef {{line: number, column: number, message: string}} PlacedError Both count from 1, in code points.
 */

const KEYWORDS = new Set(
  `advance after all alter and as asc between by case cast create cross cube cumulate day define desc describe distinct
  drop else end except exists explain false filter finish for from full group having hop hour if in inner insert
  intersect interval into is join left like limit match match_recognize measures minute month not null on or order
  outer over partition pattern pause preceding qualify query range replace reset resume right rollup rows second select
  session set show sink stream table then to true tumble union using values variable view watermark week when where
  with within year
  bigint boolean decimal double float int smallint text timestamp tinyint unsigned`.split(/\s+/),
);

const TOKEN = /(--[^\n]*|\/\*[\s\S]*?(?:\*\/|$))|('[^']*'?)|(\d[\d.]*)|"[^"]*"?|`[^`]*`?|[\p{L}\w$]+|\s+|./gsu;

/**
 * @param {string} sql
 * @returns {Token[]}
 */
export function tokenize(sql) {
  return Array.from(sql.matchAll(TOKEN), ([text, comment, quoted, number]) => {
    if (comment) return { kind: "comment", text };
    if (quoted) return { kind: "text", text };
    if (number) return { kind: "number", text };
    return { kind: KEYWORDS.has(text.toLowerCase()) ? "keyword" : "plain", text };
  });
}

/**
 * Whether `sql` is one that can follow `CREATE QUERY name AS`.
 * @param {string} sql
 */
export function isSelect(sql) {
  for (const [text, comment] of sql.matchAll(TOKEN)) {
    if (!comment && text.trim() !== "") return /^(select|with)$/i.test(text);
  }
  return false;
}

/**
 * Splits the server's message from the place and the excerpt that follow it.
 * @param {string} error
 * @returns {PlacedError | undefined}
 */
export function placeError(error) {
  const match = /^(.*)\n {2}at line (\d+), column (\d+)\n/s.exec(error);
  return match ? { message: match[1], line: Number(match[2]), column: Number(match[3]) } : undefined;
}

/**
 * The place as an index into `sql`, which counts UTF-16 units.
 * @param {string} sql
 * @param {PlacedError} place
 */
export function indexOfPlace(sql, { line, column }) {
  const lines = sql.split("\n", line);
  const before = [...(lines.pop() ?? "")].slice(0, column - 1).join("");
  return [...lines, before].join("\n").length;
}
