// Brings a page to life. The server has rendered all of it but the log.

import { handleForms } from "./forms.js";
import { handleKeys } from "./keys.js";
import { connect, refresh } from "./live.js";
import { root } from "./page.js";
import { keepTimes } from "./times.js";
import { Viewer } from "./viewer.js";

const panel = document.getElementById("log");
const subject = document.body.dataset.live;
if (subject !== undefined) connect(subject, panel ? new Viewer(panel) : null);
else document.addEventListener("visibilitychange", refresh);
handleForms();
handleKeys();
keepTimes();

document.getElementById("theme")?.addEventListener("click", () => {
  const page = document.documentElement;
  const preferred = matchMedia("(prefers-color-scheme: dark)").matches ? "dark" : "light";
  const theme = (page.dataset.theme ?? preferred) === "dark" ? "light" : "dark";
  page.dataset.theme = theme;
  // A cookie, so that the next page is drawn right at once. Going back to the system's theme forgets the choice.
  const age = theme === preferred ? 0 : 365 * 24 * 60 * 60;
  document.cookie = `towline_theme=${theme}; Path=${root.pathname}; Max-Age=${age}; SameSite=Lax`;
});
