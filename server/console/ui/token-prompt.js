// The dialog that asks for a token.

import { h } from "./dom.js";
import { field, notice } from "./parts.js";

/**
 * @param {boolean} wasRefused
 * @returns {Promise<string>}
 */
export function promptForToken(wasRefused) {
  const input = h("input", {
    type: "password",
    required: true,
    autocomplete: "off",
    // Other characters cannot go in an HTTP header.
    pattern: "\\s*[!-~]+\\s*",
    title: "A token has only printable ASCII characters, and no spaces",
  });
  const form = h(
    "form",
    { method: "dialog" },
    h("img", { src: "console/icon.svg", alt: "", width: 36, height: 36 }),
    h("h2", { id: "token-title" }, "This server needs a token"),
    h("p", {}, "Enter one of its tokens, without the role before it. It is kept until you close this tab."),
    wasRefused && notice("bad", "The server does not know that token."),
    field("Token", input),
    h("button", { class: "primary" }, "Connect"),
  );
  const dialog = h("dialog", { "aria-labelledby": "token-title" }, form);
  document.body.append(dialog);
  dialog.showModal();
  // Nothing works without a token, so Escape does not dismiss it.
  dialog.addEventListener("close", () => dialog.isConnected && dialog.showModal());
  return new Promise((resolve) => {
    form.addEventListener("submit", (event) => {
      event.preventDefault();
      dialog.remove();
      resolve(input.value.trim());
    });
  });
}
