"use strict";

const KEYS = { a: "a", b: "b", t: "tie", p: "pass", u: "undo" };
const STOPPED = "The run cannot be reached. Every earlier answer is saved, and this page goes on when the run does.";
const byId = (id) => document.getElementById(id);
const buttons = [...document.querySelectorAll("button")];

let view = null;
let isSending = false;
let sent = 0; // so that a slow poll cannot bring back a pair that has been answered since

function element(tag, text, className = "") {
  return Object.assign(document.createElement(tag), { textContent: text, className, dir: "auto" });
}

function show(next) {
  const isNew = next.task?.id !== view?.task?.id;
  view = next;
  byId("rubric").textContent = view.rubric;
  byId("progress").value = view.progress;
  byId("count").textContent = `${view.name}: ${view.answered} answered. ${Math.floor(100 * view.progress)}% of the budget is spent.`;
  byId("pair").hidden = !view.task;
  if (view.task && isNew) {
    for (const part of ["prompt", "a", "b"]) {
      const turns = view.task[part];
      const hasRoles = part === "prompt" || turns.length > 1;
      const nodes = turns.flatMap(({ role, text }) => [...(role && hasRoles ? [element("div", role, "role")] : []), element("pre", text)]);
      byId(part).replaceChildren(...nodes);
    }
    byId("pair").dataset.task = view.task.id;
    scrollTo(0, 0);
  }
  if (!view.task) {
    byId("note").textContent = view.finished ? "The run has finished. Thank you: you can close this page." : "The next pairs are being chosen. They will appear here.";
  } else if (isNew || view.note || byId("note").textContent === STOPPED) {
    byId("note").textContent = view.note;
  }
  for (const button of buttons) button.disabled = !(button.dataset.answer === "undo" ? view.undo : view.task);
}

async function send(answer) {
  const task = answer === "undo" ? view?.undo : view?.task?.id;
  if (isSending || !task) return;
  isSending = true;
  sent += 1;
  try {
    const request = { method: "POST", headers: { "Content-Type": "application/json" }, body: JSON.stringify({ task, answer }) };
    const reply = await fetch(answer === "undo" ? "undo" : "answer", request);
    if (reply.ok) show(await reply.json());
    else byId("note").textContent = `Not saved. ${await reply.text()}`;
  } catch {
    byId("note").textContent = STOPPED;
  }
  sent += 1;
  isSending = false;
}

async function poll() {
  const before = sent;
  try {
    const reply = await fetch("view");
    if (!reply.ok) throw new Error();
    const next = await reply.json();
    // A pair that is being read stays, even if another tab has answered it: a key must never hit an unseen pair.
    if (before === sent && !isSending) show(view?.task && !next.finished ? { ...next, task: view.task, undo: view.undo } : next);
  } catch {
    if (!view?.finished) byId("note").textContent = STOPPED;
  }
  setTimeout(poll, view?.task || view?.finished ? 1000 : 250);
}

// The second half of a double click, or a key that is held down, would answer the next pair unseen.
for (const button of buttons) button.addEventListener("click", (event) => event.detail < 2 && send(button.dataset.answer));
addEventListener("keydown", (event) => {
  const answer = KEYS[event.key.toLowerCase()];
  if (event.repeat && (event.key === "Enter" || event.key === " ") && event.target.tagName === "BUTTON") event.preventDefault();
  if (answer && !(event.repeat || event.ctrlKey || event.metaKey || event.altKey)) send(answer);
});
poll();
