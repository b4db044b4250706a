// A real server and a real browser for each test.

import assert from "node:assert/strict";
import { spawn } from "node:child_process";
import { once } from "node:events";
import { mkdtemp, rm } from "node:fs/promises";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { createInterface } from "node:readline";
import { after, before, test } from "node:test";
import { chromium } from "playwright-core";

const { WEIR_BINARY, CHROMIUM } = process.env;
assert(WEIR_BINARY && CHROMIUM, "set WEIR_BINARY and CHROMIUM to their paths, or run .ci/console");

/** The browser takes this name for loopback, and can resolve no other. */
export const OTHER_HOST = "elsewhere.test";

export const READINGS = `
  CREATE STREAM readings (ts TIMESTAMP, sensor TEXT, celsius DOUBLE, WATERMARK FOR ts AS ts);
  CREATE QUERY means AS
  SELECT window_start, sensor, count(*) AS n, avg(celsius) AS mean
  FROM TUMBLE(readings, ts, INTERVAL '1' MINUTE) GROUP BY window_start, sensor ORDER BY sensor;`;

let browser;
before(async () => {
  const args = [
    "--disable-gpu",
    "--disable-quic",
    `--host-resolver-rules=MAP ${OTHER_HOST} 127.0.0.1, MAP * ~NOTFOUND, EXCLUDE 127.0.0.1`,
  ];
  browser = await chromium.launch({ executablePath: CHROMIUM, args });
});
after(() => browser.close());

export class Server {
  #process;
  #address = "127.0.0.1:0";
  #tokens;

  constructor(folder, tokens = {}) {
    this.folder = folder;
    this.#tokens = tokens;
  }

  get url() {
    return `http://${this.#address}`;
  }

  /** A second start takes the address of the first. */
  async start(storage = ["--data-dir", this.folder, "--checkpoint-interval", "500ms"]) {
    const entries = Object.entries(this.#tokens).map(([role, token]) => `${role}:${token}`);
    const env = entries.length > 0 ? { WEIR_TOKENS: entries.join(",") } : {};
    this.#process = spawn(WEIR_BINARY, ["serve", "--listen", this.#address, ...storage], {
      env,
      stdio: ["ignore", "ignore", "pipe"],
    });
    const log = [];
    this.#address = await new Promise((resolve, reject) => {
      this.#process.on("error", reject).on("close", () => reject(new Error(`weir ended:\n${log.join("\n")}`)));
      createInterface(this.#process.stderr).on("line", (line) => {
        log.push(line);
        const address = /listening on http:\/\/([\d.:]+)/.exec(line)?.[1];
        if (address) resolve(address);
      });
    });
  }

  async kill() {
    if (this.#process.kill("SIGKILL")) await once(this.#process, "exit");
  }

  async post(path, body) {
    const authorization = this.#tokens.admin && { authorization: `Bearer ${this.#tokens.admin}` };
    const response = await fetch(this.url + path, { method: "POST", body, headers: { ...authorization } });
    const text = await response.text();
    assert(response.ok, text);
    return JSON.parse(text);
  }

  async sql(sql) {
    return (await this.post("/v1/sql", sql)).results;
  }

  /** Each reading is `[time on 2024-01-01, sensor, celsius]`. */
  send(...readings) {
    const lines = readings.map(([time, sensor, celsius]) =>
      JSON.stringify({ ts: `2024-01-01 ${time}`, sensor, celsius }),
    );
    return this.post("/v1/streams/readings", lines.join("\n"));
  }
}

/**
 * Runs `body` with a new server and page. Unless the page is `foreign`, the test also fails if it throws, breaks its
 * content security policy, or sends a request to any other origin. `storage` replaces the server's options
 * for a data directory.
 */
export function browserTest(name, body, options = {}) {
  const { tokens = {}, foreign = false, storage, skip = false, timeout = 120_000, ...contextOptions } = options;
  test(name, { skip, timeout }, async (t) => {
    const server = new Server(await mkdtemp(join(tmpdir(), "weir-console-")), tokens);
    // Far from UTC, so that a time that is taken as local shows.
    const context = await browser.newContext({ timezoneId: "Asia/Tokyo", ...contextOptions });
    t.after(async () => {
      await context.close();
      await server.kill();
      await rm(server.folder, { recursive: true });
    });
    await server.start(storage);

    const faults = [];
    context.on("weberror", (error) => faults.push(error.error().stack));
    context.on("console", (message) => /Content.Security.Policy/i.test(message.text()) && faults.push(message.text()));
    context.on("request", (request) => new URL(request.url()).origin === server.url || faults.push(request.url()));
    const page = await context.newPage();
    await body({ server, page, t, open: (route) => page.goto(`${server.url}/#/${route}`) });
    if (!foreign) assert.deepEqual(faults, []);
  });
}

/** Waits until `read` gives `expected`, and otherwise fails with what it gave last. */
export async function eventually(read, expected, milliseconds = 30_000) {
  for (const deadline = Date.now() + milliseconds; ; await new Promise((resolve) => setTimeout(resolve, 50))) {
    const actual = await read();
    try {
      return assert.deepEqual(actual, expected);
    } catch (error) {
      if (Date.now() > deadline) throw error;
    }
  }
}

export const card = (page, title) => page.getByRole("region", { name: title, exact: true });

/** The text of each cell of the table in a card. */
export const cells = (page, title) =>
  card(page, title)
    .locator("tbody tr")
    .evaluateAll((rows) => rows.map((row) => Array.from(row.cells, (cell) => cell.textContent)));

export const legend = (page, title) => card(page, title).locator(".legend li").allTextContents();

export async function runInEditor(page, sql) {
  await page.getByRole("textbox", { name: "SQL" }).fill(sql);
  await page.keyboard.press("Control+Enter");
}
