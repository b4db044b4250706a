// The overview, and what all pages share.

import assert from "node:assert/strict";
import { browserTest, card, cells, eventually, legend, READINGS } from "./support.js";

browserTest("an empty server says how to begin, and then lists what is made", async ({ server, page, open }) => {
  await open("");
  await page.getByText("This server has no streams yet").waitFor();

  await server.sql(READINGS);
  await server.send(["09:00:00", "a", 1], ["09:01:00", "a", 2], ["09:01:01", "a", "warm"]);
  const withoutRate = async () => (await cells(page, "Streams")).map((row) => row.toSpliced(2, 1));
  await eventually(withoutRate, [["readings", "open", "2", "1", "1", "2024-01-01 09:01:00"]]);
  const counts = async () => (await cells(page, "Queries")).map((row) => row.slice(1, 5));
  await eventually(counts, [["running", "1", "0", "0"]]);
});

browserTest("every chart draws the server's metrics", async ({ server, page, open }) => {
  await server.sql(READINGS);
  // Latency is measured only where results are delivered.
  const subscription = await fetch(`${server.url}/v1/queries/means/results`);
  await open("");
  await eventually(() => legend(page, "Throughput"), ["rows in", "results out"]);
  await server.send(["09:00:00", "a", 1], ["09:01:00", "a", 2]);

  await eventually(() => legend(page, "Latency"), ["p99", "median"]);
  await eventually(() => legend(page, "Watermark lag"), ["readings"]);
  await eventually(() => legend(page, "Checkpoints"), ["size", "written"]);
  for (const title of ["Throughput", "Latency", "Watermark lag", "State size", "Checkpoints"]) {
    await card(page, title).locator("canvas").waitFor();
    await card(page, title).locator(".headline", { hasText: /[1-9]/ }).waitFor();
  }
  await subscription.body.cancel();
});

browserTest("an unknown page or name is said to be so", async ({ page, open }) => {
  await open("nowhere");
  await page.getByText("There is no such page").waitFor();
  await open("streams/%E0%A4%A");
  await page.getByText("There is no stream named %E0%A4%A").waitFor();
});

browserTest(
  "the theme follows the system until it is chosen",
  async ({ page, open }) => {
    const isDark = () => page.evaluate(() => Number(/\d+/.exec(getComputedStyle(document.body).backgroundColor)) < 128);
    await open("");
    assert.equal(await isDark(), true);
    await page.getByRole("button", { name: "Switch to the light theme" }).click();
    await page.reload();
    await eventually(isDark, false);
  },
  { colorScheme: "dark" },
);

browserTest(
  "no page is wider than a phone",
  async ({ server, page, open }) => {
    await server.sql(READINGS);
    await server.send(["09:00:00", "a".repeat(300), 1], ["09:01:00", "b", "c".repeat(300)]);
    const pages = {
      "": "canvas",
      "queries/means": "tbody",
      "queries/means/plan": ".plan",
      "queries/means/metrics": "canvas",
      "streams/readings/dropped": "tbody",
      "streams/readings": ".code",
      sql: "details",
    };
    for (const [route, content] of Object.entries(pages)) {
      await open(route);
      await page.locator(content).first().waitFor();
      assert.equal(await page.evaluate(() => document.documentElement.scrollWidth), 360, route);
    }
  },
  { viewport: { width: 360, height: 740 } },
);

browserTest("a suspended query is announced, with the cause", async ({ server, page, open }) => {
  await server.kill();
  await server.start(["--data-dir", server.folder, "--memory-limit", "1MiB"]);
  // The state of one group cannot be spilled, and this one takes 4 MB.
  await server.sql(`
    CREATE STREAM notes (ts TIMESTAMP, note TEXT, WATERMARK FOR ts AS ts);
    CREATE QUERY kept AS
    SELECT window_start, count(DISTINCT note) AS n FROM TUMBLE(notes, ts, INTERVAL '1' HOUR) GROUP BY window_start;
    INSERT INTO notes SELECT TIMESTAMP '2024-01-01', repeat('x', 1000) || i FROM (SELECT unnest(range(4000)) AS i)`);
  await open("");
  await page
    .locator(".notice", { hasText: /kept is suspended: .*resumes when there is room/ })
    .getByRole("link")
    .click();
  await page.locator(".title").getByText("suspended").waitFor();
});
