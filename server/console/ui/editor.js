// An SQL editor: a text area with transparent text, over the same text in colour.

import { indexOfPlace } from "../model/sql-text.js";
import { codeLines } from "./code.js";
import { h, patch } from "./dom.js";

export class Editor {
  #input = h("textarea", { "aria-label": "SQL", spellcheck: "false", autocapitalize: "off", autocomplete: "off" });
  #colored = h("div", { class: "code", "aria-hidden": "true" });
  element = h("div", { class: "editor" }, this.#colored, this.#input);

  /** @param {{text: string, placeholder: string, onChange: () => void, onRun: () => void}} options */
  constructor({ text, placeholder, onChange, onRun }) {
    this.#input.value = text;
    this.#input.placeholder = placeholder;
    this.#input.addEventListener("input", () => {
      this.showError(undefined);
      onChange();
    });
    // The message may cover the place that the user wants to fix.
    this.#input.addEventListener("pointerdown", () => this.#colored.querySelector(".fault")?.remove());
    this.#input.addEventListener("keydown", (event) => {
      if (event.key === "Escape") this.showError(undefined);
      if (event.key === "Enter" && (event.ctrlKey || event.metaKey)) {
        event.preventDefault();
        onRun();
      }
    });
    this.showError(undefined);
  }

  get text() {
    return this.#input.value;
  }

  /**
   * Replaces the text in a way that the user can undo. An assignment to `value` cannot be undone.
   * @param {string} text
   */
  replace(text) {
    this.#input.focus();
    this.#input.select();
    document.execCommand("insertText", false, text);
  }

  /**
   * Marks `error` and puts the caret there, or clears the mark.
   * @param {import("../model/sql-text.js").PlacedError | undefined} error
   */
  showError(error) {
    patch(this.#colored, ...codeLines(this.text, error));
    this.#input.ariaInvalid = String(error !== undefined);
    if (!error) return;
    const index = indexOfPlace(this.text, error);
    this.#input.focus({ preventScroll: true });
    this.#input.setSelectionRange(index, index);
    this.#colored.querySelector(".fault")?.scrollIntoView({ block: "nearest" });
  }
}
