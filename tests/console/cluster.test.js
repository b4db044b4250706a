// The nodes and tasks of a cluster, which needs the broker that WEIR_TEST_KAFKA names, and their absence without one.

import assert from "node:assert/strict";
import { randomBytes } from "node:crypto";
import { browserTest, card, cells, eventually, READINGS, Server } from "./support.js";

const { WEIR_TEST_KAFKA } = process.env;
const CLUSTER = ["--cluster", `console${randomBytes(8).toString("hex")}`, "--brokers", WEIR_TEST_KAFKA];
const JOIN_MS = 60_000;

browserTest(
  "a cluster shows its nodes, and a query's tasks",
  async ({ server, page, open, t }) => {
    const other = new Server();
    t.after(() => other.kill());
    await other.start(CLUSTER);
    const show = async (what) => (await server.sql(`SHOW ${what}`))[0].rows;
    // A node that is still joining may refuse.
    await eventually(() => show("NODES").then((rows) => rows.length, String), 2, JOIN_MS);
    const nodes = await show("NODES");

    await open("");
    const names = nodes.map(({ node, is_this }) => (is_this ? `${node} this node` : node));
    await eventually(async () => (await cells(page, "Nodes")).map(([name]) => name).sort(), names.sort());

    await server.sql(READINGS);
    await card(page, "Throughput").waitFor();
    for (const title of ["Latency", "Checkpoints"]) assert.equal(await card(page, title).count(), 0, title);

    await open("queries/means");
    await card(page, "Results").getByText("No results yet").waitFor();
    await page.getByRole("link", { name: "Tasks" }).waitFor();
    assert.equal(await page.getByLabel("Provisional rows").count(), 0);

    await page.getByRole("link", { name: "Tasks" }).click();
    const tasks = async () => (await show("TASKS")).filter(({ query }) => query === "means");
    await eventually(async () => (await tasks()).length > 0, true);
    const firstPage = (await tasks()).slice(0, 50).map(({ stage, partition }) => [`${stage}`, `${partition}`, true]);
    const isNode = (name) => nodes.some(({ node }) => node === name);
    const shown = async () =>
      (await cells(page, "Tasks")).map(([stage, partition, node]) => [stage, partition, isNode(node)]);
    await eventually(shown, firstPage, JOIN_MS);
  },
  { storage: CLUSTER, skip: !WEIR_TEST_KAFKA && "WEIR_TEST_KAFKA names no broker", timeout: 240_000 },
);

browserTest("a single server shows nothing of clusters, and is asked once", async ({ server, page, open }) => {
  await server.sql(READINGS);
  const statements = [];
  page.on("request", (request) => request.url().endsWith("/v1/sql") && statements.push(request.postData()));
  await open("");
  for (let poll = 0; poll < 3; poll++) await page.waitForResponse(`${server.url}/metrics`);
  await card(page, "Checkpoints").waitFor();
  assert.equal(await card(page, "Nodes").count(), 0);

  await open("queries/means/tasks");
  await card(page, "Results").waitFor();
  assert.equal(await page.getByRole("link", { name: "Tasks" }).count(), 0);
  assert.deepEqual(statements, ["SHOW NODES"]);
});
