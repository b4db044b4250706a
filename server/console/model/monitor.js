// The one poll of the server's streams, queries, metrics and nodes, which all pages share.

import { request, runSql, toApiError } from "../api/http.js";
import { parseMetrics } from "../api/prometheus.js";
import { History } from "./history.js";
import { sleep, untilVisible } from "./wait.js";

/** @import {ClusterNode, Query, Stream} from "../api/types.js" */

const PERIOD_MS = 2000;
const TIMEOUT_MS = 10_000;

/** @param {"NODES" | "TASKS"} what */
export async function show(what) {
  const [result] = (await runSql(`SHOW ${what}`, AbortSignal.timeout(TIMEOUT_MS))).results;
  return "rows" in result ? result.rows : [];
}

export class Monitor {
  /** @type {Stream[]} */
  streams = [];
  /** @type {Query[]} */
  queries = [];
  history = new History();
  /** @type {Date | undefined} When the server last answered. */
  updated;
  /** @type {import("../api/http.js").ApiError | undefined} Why the last poll failed. */
  error;
  /** @type {ClusterNode[]} A single server has none. */
  nodes = [];
  /** @type {import("../api/http.js").ApiError | undefined} Why `nodes` is out of date. */
  nodesError;
  #wantsNodes = true;
  #changes = new EventTarget();
  #polls = 0;

  get isCluster() {
    return this.nodes.length > 0;
  }

  /**
   * Calls `listener` now, and after each poll until `signal` aborts.
   * @param {() => void} listener
   * @param {AbortSignal} [signal]
   */
  watch(listener, signal) {
    this.#changes.addEventListener("change", listener, { signal });
    listener();
  }

  async run() {
    for (;;) {
      await this.poll();
      await sleep(PERIOD_MS);
      await untilVisible();
    }
  }

  async poll() {
    const poll = ++this.#polls;
    const get = (/** @type {string} */ path) => request(path, { timeoutMs: TIMEOUT_MS });
    try {
      const [{ streams }, { queries }, metrics] = await Promise.all([
        get("v1/streams").then((response) => response.json()),
        get("v1/queries").then((response) => response.json()),
        get("metrics").then((response) => response.text()),
      ]);
      // A poll that a newer one has overtaken is ignored, because its data is stale.
      if (poll !== this.#polls) return;
      this.streams = streams;
      this.queries = queries;
      this.updated = new Date();
      this.error = undefined;
      this.history.add(this.updated.getTime() / 1000, parseMetrics(metrics));
      if (this.#wantsNodes) void this.#pollNodes();
    } catch (error) {
      this.error = toApiError(error);
    }
    this.#changes.dispatchEvent(new Event("change"));
  }

  /** Polls the nodes separately, so that the main poll neither waits nor fails with it. An empty answer ends this. */
  async #pollNodes() {
    this.#wantsNodes = false;
    try {
      this.nodes = /** @type {ClusterNode[]} */ (await show("NODES"));
      this.nodesError = undefined;
      this.#wantsNodes = this.isCluster;
    } catch (error) {
      this.nodesError = toApiError(error);
      this.#wantsNodes = true;
    }
    this.#changes.dispatchEvent(new Event("change"));
  }
}
