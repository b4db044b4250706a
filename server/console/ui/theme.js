// Light or dark: the system's choice, until the user makes one.

import { button } from "./parts.js";

const THEME_KEY = "weir.theme";
const systemIsDark = matchMedia("(prefers-color-scheme: dark)");

/** Emits `change` when colours have changed, for what is drawn on a canvas. */
export const theme = new EventTarget();

export function themeButton() {
  const system = () => (systemIsDark.matches ? "dark" : "light");
  const current = () => localStorage.getItem(THEME_KEY) ?? system();
  const other = () => (current() === "dark" ? "light" : "dark");
  const apply = () => {
    document.documentElement.style.colorScheme = current();
    element.title = `Switch to the ${other()} theme`;
    element.ariaLabel = element.title;
    theme.dispatchEvent(new Event("change"));
  };
  const element = button("", () => {
    if (other() === system()) localStorage.removeItem(THEME_KEY);
    else localStorage.setItem(THEME_KEY, other());
    apply();
  });
  element.className = "theme";
  systemIsDark.addEventListener("change", apply);
  apply();
  return element;
}
