// Refreshes the page in place, which keeps the focus, the scroll position and what is being typed.
// Without scripts the page reloads itself instead.
"use strict";

const period = 1000 * Number(document.documentElement.dataset.refresh);
// The wall clock, because the monotonic one stops while a laptop sleeps.
let askedAt = performance.timeOrigin;
let triedAt = Date.now();
let waiting = false;

// What the server last sent for each part. A part is replaced only if that has changed.
const served = new Map(parts(document).map((part) => [part.id, part.outerHTML]));

function parts(page) {
  return [...page.querySelectorAll("#clock, #age, main > *")];
}

function show(page) {
  const old = new Map(parts(document).map((part) => [part.id, part]));
  const focused = document.activeElement;
  const main = document.querySelector("main");
  let previous = null;
  for (const part of parts(page)) {
    const html = part.outerHTML;
    const inMain = part.parentElement.matches("main");
    let shown = old.get(part.id);
    old.delete(part.id);
    if (!shown) {
      previous ? previous.after(part) : main.prepend(part);
      shown = part;
    } else if (html !== served.get(part.id) && !inUse(shown)) {
      replace(shown, part, focused);
      shown = part;
    }
    if (shown === part) served.set(part.id, html);
    if (inMain) previous = shown;
  }
  old.forEach((part) => part.remove());
  document.title = page.title;
}

// A form shows no verdict, so it can wait until its user is done.
function inUse(part) {
  return part.matches("form") && (part.matches(":focus-within") || "edited" in part.dataset);
}

function replace(old, part, focused) {
  const controls = (root) => [...root.querySelectorAll("a, summary")];
  const sameAsFocused = (control) => control.getAttribute("href") === focused.getAttribute("href");
  const nth = controls(old).filter(sameAsFocused).indexOf(focused);
  old.replaceWith(part);
  for (const details of old.querySelectorAll("details[open]")) {
    document.getElementById(details.id)?.setAttribute("open", "");
  }
  controls(part).filter(sameAsFocused)[nth]?.focus({ preventScroll: true });
}

function refresh() {
  const started = (triedAt = Date.now());
  // Unlike fetch, this parses the page without the script handling markup, which the security policy forbids.
  const request = new XMLHttpRequest();
  request.open("GET", location.pathname + location.search);
  request.responseType = "document";
  request.timeout = period;
  request.onloadend = () => {
    waiting = false;
    const fresh = Boolean(request.response?.querySelector("main"));
    if (fresh) {
      askedAt = started;
      show(request.response);
    }
    document.body.classList.toggle("stale", !fresh);
  };
  waiting = true;
  request.send();
}

// A verdict of "trusted" ends by the reader's clock, also on a page that is paused or cut off.
function expire(age) {
  for (const badge of document.querySelectorAll("[data-millis-left]")) {
    if (age < Number(badge.dataset.millisLeft)) continue;
    delete badge.dataset.millisLeft;
    badge.className = "badge unknown";
    badge.querySelector("use").setAttribute("href", "#i-unknown");
    badge.querySelector("span").textContent = "Expired";
    document.body.classList.add("stale");
  }
}

function tick() {
  const age = Date.now() - askedAt;
  expire(age);
  if (!period) return;
  if (age > 3 * period) document.body.classList.add("stale");
  if (!waiting && !document.hidden && Date.now() - triedAt >= period) refresh();
}

setInterval(tick, 1000);
document.addEventListener("visibilitychange", tick);
document.addEventListener("input", (event) => event.target.form?.setAttribute("data-edited", ""));
