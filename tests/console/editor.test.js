// The SQL editor.

import assert from "node:assert/strict";
import { browserTest, cells, eventually, READINGS, runInEditor } from "./support.js";

browserTest("the examples run in order on an empty server", async ({ page, open }) => {
  await open("sql");
  const run = async (example) => {
    await page.getByLabel("Examples").selectOption({ label: example });
    await page.getByRole("button", { name: "Run", exact: true }).click();
  };
  const messages = {
    "Create a stream": "Created stream readings",
    "Register a query": "Created query per_minute",
    "Insert rows": "Inserted 6 rows",
  };
  for (const [example, message] of Object.entries(messages)) {
    await run(example);
    await page.getByText(message).waitFor();
  }
  await run("Read results");
  await eventually(async () => (await cells(page, "Answer")).map((row) => row.at(-1)), ["11.0", "3.5", "10.5", "4.5"]);
});

browserTest("a SELECT is registered as a query", async ({ server, page, open }) => {
  await server.sql(READINGS);
  await open("sql");
  await page.getByRole("textbox", { name: "SQL" }).fill("-- Too warm\nSELECT sensor FROM readings WHERE celsius > 30");
  await page.getByLabel("Query name").fill("too-warm");
  await page.getByRole("button", { name: "Register as query" }).click();
  await page.getByRole("link", { name: "Open too-warm" }).click();
  await server.send(["09:00:00", "a", 1], ["09:00:01", "b", 31]);
  await eventually(() => cells(page, "Results"), [["final", "b"]]);
});

browserTest("an error is shown at its line and column until the next edit", async ({ server, page, open }) => {
  await server.sql(READINGS);
  await open("sql");
  // The server counts the thermometer as one character, and JavaScript as two.
  const sql = "CREATE QUERY q AS\nSELECT '🌡🌡' AS icon, celsus\nFROM readings";
  await runInEditor(page, sql);
  await page.getByRole("alert").getByText("Line 2, column 22").waitFor();
  const line = page.locator(".editor .line").nth(1);
  assert.equal(await line.locator("mark").textContent(), "celsus");
  assert.match(await line.locator(".fault").textContent(), /celsus/);
  assert.equal(await page.locator("textarea").evaluate((input) => input.selectionStart), sql.indexOf("celsus"));

  await page.keyboard.type("x");
  assert.equal(await page.locator(".editor mark, .editor .fault").count(), 0);
});

browserTest("a warning is shown above the answer", async ({ page, open }) => {
  await open("sql");
  await runInEditor(page, "SELECT sum(n) / count(*) AS mean FROM (VALUES (1), (2)) AS t (n)");
  await page.getByText("the fraction is dropped").waitFor();
  assert.deepEqual(await cells(page, "Answer"), [["1"]]);
});

browserTest("an answer is exact, and the draft outlives a reload", async ({ page, open }) => {
  await open("sql");
  const sql = "SELECT 9223372036854775807 AS most, 0.1e0 + 0.2e0 AS sum, NULL AS nothing";
  await runInEditor(page, sql);
  await eventually(() => cells(page, "Answer"), [["9223372036854775807", "0.30000000000000004", "NULL"]]);
  await page.reload();
  assert.equal(await page.getByRole("textbox", { name: "SQL" }).inputValue(), sql);
});

browserTest("an answer that is too large is refused, with the way out", async ({ page, open }) => {
  await open("sql");
  await runInEditor(page, "SELECT repeat('x', 1000000) AS text, unnest(range(20)) AS n");
  await page.getByRole("alert").getByText("add a LIMIT").waitFor();
});
