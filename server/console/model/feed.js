// A subscription to the end of a query's results, or of a log of dropped rows, that outlives its connections.

import { parseEvents } from "../api/events.js";
import { ApiError, request, textChunks, toApiError } from "../api/http.js";
import { parseExact } from "../api/json.js";
import { MAX_ROWS, Tail } from "./tail.js";
import { sleep, untilVisible } from "./wait.js";

/** @import {Column, Row} from "../api/types.js" */

const SNAPSHOT_MS = 500;
const NOTIFY_MS = 200;
const RETRY_MS = 1500;
/** Beyond this, rows leave the tail before anyone could see them. */
const MAX_ROWS_A_SECOND = 2 * MAX_ROWS;

export class Feed {
  /** @type {"connecting" | "live" | "interrupted" | "finished" | "faulted"} */
  status = "connecting";
  /** Why the feed is interrupted or faulted. */
  problem = "";
  /** @type {Column[]} */
  columns = [];
  tail = new Tail(0);
  /** @type {Row[]} */
  provisional = [];
  isTruncated = false;

  #name;
  #onChange;
  #signal;
  #wantsProvisional;
  #connection = new AbortController();
  /** @type {string | undefined} */
  #lastEventId;
  /** @type {number | undefined} */
  #notification;

  /**
   * Follows `name` until `signal` aborts.
   * @param {string} name
   * @param {{provisional: boolean, onChange: () => void, signal: AbortSignal}} options
   */
  constructor(name, { provisional, onChange, signal }) {
    this.#name = name;
    this.#wantsProvisional = provisional;
    this.#onChange = onChange;
    this.#signal = signal;
    // A browser has only six connections to a server, for all its tabs.
    document.addEventListener("visibilitychange", () => document.hidden && this.#connection.abort(), { signal });
    signal.addEventListener("abort", () => this.#connection.abort());
    void this.#run();
  }

  /** @param {boolean} wanted */
  showProvisional(wanted) {
    this.#wantsProvisional = wanted;
    this.provisional = [];
    this.#connection.abort();
    this.#notifyNow();
  }

  async #run() {
    while (this.status !== "finished" && this.status !== "faulted") {
      await untilVisible();
      if (this.#signal.aborted) return;
      this.#connection = new AbortController();
      try {
        await this.#follow();
      } catch (error) {
        if (this.#connection.signal.aborted) continue;
        this.#fail(toApiError(error));
        await sleep(RETRY_MS);
      }
    }
  }

  async #follow() {
    let [second, rows] = [0, 0];
    for await (const event of await this.#connect()) {
      this.#apply(event);
      if (this.status === "finished") return;
      const now = Math.floor(performance.now() / 1000);
      [second, rows] = [now, now === second ? rows + 1 : 0];
      if (rows > MAX_ROWS_A_SECOND) {
        this.#lastEventId = undefined;
        this.#connection.abort();
        return sleep(RETRY_MS);
      }
    }
    throw new ApiError("UNAVAILABLE", "the server closed the connection");
  }

  /** Resumes after the last row, or else starts just far enough from the end to fill the tail. */
  async #connect() {
    /** @type {Record<string, string>} */
    const live = this.#wantsProvisional ? { live: String(SNAPSHOT_MS) } : {};
    if (this.#lastEventId) return this.#open(live, { "Last-Event-ID": this.#lastEventId });
    let end = 0;
    for await (const start of await this.#open({ from: "latest" })) {
      end = JSON.parse(start.data).offset;
      break;
    }
    return this.#open({ ...live, from: String(Math.max(0, end - MAX_ROWS)) }).catch((error) => {
      if (toApiError(error).status !== 416) throw error;
      return this.#open({ ...live, from: "earliest" });
    });
  }

  /**
   * @param {Record<string, string>} parameters
   * @param {Record<string, string>} [headers]
   */
  async #open(parameters, headers) {
    const path = `v1/queries/${encodeURIComponent(this.#name)}/results?${new URLSearchParams(parameters)}`;
    return parseEvents(textChunks(await request(path, { headers, signal: this.#connection.signal })));
  }

  /** @param {import("../api/events.js").ServerEvent} event */
  #apply({ type, data, id }) {
    if (type === "message") {
      this.tail.push(data);
      this.#lastEventId = id;
      // The snapshot may hold this very row. Waiting for the next one keeps the table from jumping twice.
      this.#notifyIn(this.provisional.length > 0 ? 2 * SNAPSHOT_MS : NOTIFY_MS);
      this.provisional = [];
      return;
    }
    const body = parseExact(data);
    if (type === "failure") throw new ApiError(body.code, body.message);
    if (type === "start" || type === "replaced") {
      if (type === "replaced" || !this.#lastEventId) this.tail = new Tail(body.offset);
      this.columns = body.columns;
      this.provisional = [];
      this.status = "live";
      this.#notifyIn(NOTIFY_MS);
    } else if (type === "snapshot") {
      this.provisional = body.rows;
      this.isTruncated = body.truncated;
      this.#notifyNow();
    } else if (type === "end") {
      this.provisional = [];
      this.status = "finished";
      this.#notifyNow();
    }
  }

  /** @param {ApiError} error */
  #fail({ code, status, message }) {
    // The last row is of another history, or is no longer retained.
    if (status === 409 || code === "OUT_OF_RANGE") this.#lastEventId = undefined;
    this.status = code === "ABORTED" && status === undefined ? "faulted" : "interrupted";
    this.problem = message;
    this.#notifyNow();
  }

  /** @param {number} milliseconds */
  #notifyIn(milliseconds) {
    this.#notification ??= setTimeout(() => this.#notifyNow(), milliseconds);
  }

  #notifyNow() {
    clearTimeout(this.#notification);
    this.#notification = undefined;
    if (!this.#signal.aborted) this.#onChange();
  }
}
