// Requests to the server that served the page, with its token.

import { parseExact } from "./json.js";

const TOKEN_KEY = "weir.token";
const MAX_ANSWER_MIB = 16;

/** A refusal by the server, or with the code `UNREACHABLE`, the lack of any answer. */
export class ApiError extends Error {
  /**
   * @param {string} code
   * @param {string} message
   * @param {number} [status]
   */
  constructor(code, message, status) {
    super(message);
    this.code = code;
    this.status = status;
  }
}

/**
 * Anything that a request can throw, as an `ApiError`.
 * @param {unknown} error
 */
export function toApiError(error) {
  if (error instanceof ApiError) return error;
  // These are how fetch reports a broken connection and a timeout.
  if (error instanceof TypeError || error instanceof DOMException) {
    return new ApiError("UNREACHABLE", `the server at ${location.host} does not answer`);
  }
  return new ApiError("UNKNOWN", `cannot read the server's answer: ${error}`);
}

/** @type {(wasRefused: boolean) => Promise<string>} */
let askForToken;
/** @type {Promise<void> | undefined} */
let asking;

/** @param {typeof askForToken} ask */
export function onTokenNeeded(ask) {
  askForToken = ask;
}

export const hasToken = () => sessionStorage.getItem(TOKEN_KEY) !== null;
export const forgetToken = () => sessionStorage.removeItem(TOKEN_KEY);

/**
 * Requests that are refused together share one prompt.
 * @param {string | null} refused
 */
async function replaceToken(refused) {
  if (sessionStorage.getItem(TOKEN_KEY) !== refused) return;
  asking ??= askForToken(refused !== null).then((token) => {
    sessionStorage.setItem(TOKEN_KEY, token);
    asking = undefined;
  });
  await asking;
}

/**
 * A successful response. On a 401 it waits for a token and tries again; `timeoutMs` is for each try.
 * @param {string} path
 * @param {RequestInit & {timeoutMs?: number}} options
 */
export async function request(path, { timeoutMs, ...init }) {
  for (;;) {
    const token = sessionStorage.getItem(TOKEN_KEY);
    const headers = new Headers(init.headers);
    if (token !== null) headers.set("Authorization", `Bearer ${token}`);
    const signal = timeoutMs ? AbortSignal.timeout(timeoutMs) : init.signal;
    const response = await fetch(path, { ...init, headers, signal, cache: "no-store" });
    if (response.ok) return response;
    const error = await refusal(response);
    if (response.status !== 401) throw error;
    await replaceToken(token);
  }
}

/** @param {Response} response */
async function refusal(response) {
  // A proxy's refusal is not in Weir's form.
  const { error } = await response.json().catch(() => ({}));
  const message = error?.message ?? `the server answered with the status ${response.status}`;
  return new ApiError(error?.code ?? "UNKNOWN", message, response.status);
}

/**
 * The body's text as it comes. Leaving the loop ends the response.
 * @param {Response} response
 */
export async function* textChunks(response) {
  if (!response.body) return;
  const reader = response.body.pipeThrough(new TextDecoderStream()).getReader();
  try {
    for (let chunk = await reader.read(); !chunk.done; chunk = await reader.read()) yield chunk.value;
  } finally {
    // Cancelling a body that has failed rejects with the error that is already being thrown.
    reader.cancel().catch(() => undefined);
  }
}

/**
 * @param {string} sql
 * @param {AbortSignal} signal
 * @returns {Promise<{results: import("./types.js").StatementResult[], warnings?: string[]}>}
 */
export async function runSql(sql, signal) {
  let text = "";
  for await (const chunk of textChunks(await request("v1/sql", { method: "POST", body: sql, signal }))) {
    text += chunk;
    if (text.length > MAX_ANSWER_MIB * 2 ** 20) {
      const cause = `the SQL ran, but its answer is over the ${MAX_ANSWER_MIB} MiB that the console shows`;
      throw new ApiError("RESOURCE_EXHAUSTED", `${cause}; add a LIMIT, or use weir sql`);
    }
  }
  return parseExact(text);
}
