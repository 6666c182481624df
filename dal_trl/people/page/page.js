"use strict";

const KEYS = { a: "a", b: "b", t: "tie", p: "pass", u: "undo", r: "raw", d: "differences" };
const RATINGS = [1, 2, 3, 4, 5];
const STOPPED = "The run cannot be reached. Every earlier answer is saved, and this page goes on when the run does.";
const TOO_SOON = "That came too soon after this pair appeared, so it was not taken as an answer.";
const TOO_LONG = "These responses are too long for their differences to be marked, so they are shown as raw text.";
// Nobody reads a pair in fewer milliseconds: such a press was meant for the pair before.
const LEAST_READING = 400;
// Characters that draw nothing, or turn the text round. A joiner is ordinary writing, except beside ASCII.
const UNSEEN = /([\0-\x08\x0b\x0c\x0e-\x1f\x7f-\x9f\xad\u200b\u202a-\u202e\u2060-\u2069\ufeff\u{e0000}-\u{e007f}]|(?<=[!-~])[\u200c\u200d]|[\u200c\u200d](?=[!-~]))/u;
const byId = (id) => document.getElementById(id);
const buttons = [...document.querySelectorAll("button")];

let view = null;
let mode = "chat";
let shownAt = 0;
let isSending = false;
let sent = 0; // so that a slow poll cannot bring back a pair that has been answered since
let ratings = []; // of a group's responses, null until given
let current = 0; // the response that a digit rates

function element(tag, text, className = "") {
  return Object.assign(document.createElement(tag), { textContent: text, className });
}

function withUnseenMarked(root) {
  const walker = document.createTreeWalker(root, NodeFilter.SHOW_TEXT);
  const texts = [];
  while (walker.nextNode()) texts.push(walker.currentNode);
  const name = (character) => `U+${character.codePointAt(0).toString(16).toUpperCase().padStart(4, "0")}`;
  for (const text of texts.filter((one) => UNSEEN.test(one.data))) {
    text.replaceWith(...text.data.split(UNSEEN).map((part, place) => (place % 2 ? element("span", name(part), "unseen") : part)));
  }
  return root;
}

function asChat(html) {
  // The run made this HTML from the text, with all of the text's own markup escaped.
  const chat = Object.assign(element("div", "", "chat"), { innerHTML: html });
  for (const block of chat.querySelectorAll("code, .maths")) block.dir = "ltr";
  for (const block of chat.querySelectorAll("p, li, table, h1, h2, h3, h4, h5, h6")) {
    if (!block.matches("li > p")) block.dir = "auto";
  }
  return chat;
}

function turnsOf(task, part) {
  if (mode === "differences" && part !== "prompt" && task.differences) {
    const whole = element("pre", "");
    whole.append(...task.differences[part === "a" ? 0 : 1].map(([text, differs]) => (differs ? element("mark", text) : text)));
    return [withUnseenMarked(whole)];
  }
  const hasRoles = part === "prompt" || task[part].length > 1;
  return task[part].flatMap(({ role, text }, number) => {
    const html = mode === "chat" && task.html[part][number];
    const body = withUnseenMarked(html ? asChat(html) : element("pre", text));
    return role && hasRoles ? [element("div", role, "role"), body] : [body];
  });
}

function ratingButtons(place) {
  const row = element("p", "", "ratings");
  const choices = RATINGS.map((rating) => {
    const button = element("button", rating);
    button.addEventListener("click", (event) => {
      if (event.detail) button.blur();
      rate(place, rating);
    });
    return button;
  });
  row.append(element("span", "Worst"), ...choices, element("span", "Best"));
  return row;
}

function sideOf(task, side, place) {
  const section = element("section", "");
  const body = Object.assign(element("div", ""), { id: side });
  body.append(...turnsOf(task, side));
  section.append(element("h2", `Response ${side.toUpperCase()}`), body, ...(task.is_a_group ? [ratingButtons(place)] : []));
  return section;
}

function layOut() {
  const task = view?.task;
  if (task) {
    byId("prompt").replaceChildren(...turnsOf(task, "prompt"));
    byId("sides").replaceChildren(...task.sides.map((side, place) => sideOf(task, side, place)));
    byId("aside").textContent = mode === "differences" && !task.differences && task.sides.length === 2 ? TOO_LONG : "";
    byId("question").textContent = task.is_a_group ? "Rate each response from 1 to 5." : "Which response is better?";
    document.body.classList.toggle("group", task.is_a_group);
  }
  for (const name of ["raw", "differences"]) byId(name).ariaPressed = mode === name;
  showRatings();
}

function showRatings() {
  [...byId("sides").children].forEach((section, place) => {
    section.classList.toggle("current", Boolean(view?.task?.is_a_group) && place === current);
    section.querySelectorAll(".ratings button").forEach((button, at) => (button.ariaPressed = ratings[place] === RATINGS[at]));
  });
  byId("submit").disabled = !view?.task || ratings.includes(null);
}

function rate(place, rating) {
  ratings[place] = rating;
  current = ratings.includes(null) ? ratings.indexOf(null) : place;
  showRatings();
}

function moveTo(place) {
  current = Math.min(Math.max(place, 0), ratings.length - 1);
  showRatings();
  byId("sides").children[current].scrollIntoView({ block: "nearest" });
}

function leftInWords({ in_hand: inHand, most_left: most, is_estimate: isEstimate }) {
  if (most === null) return `${inHand} in hand`;
  if (isEstimate) return `about ${most} left`;
  return most === inHand ? `${most} left` : `${inHand} in hand, at most ${most} left`;
}

function show(next) {
  const isNew = next.task?.id !== view?.task?.id;
  view = isNew ? next : { ...next, task: view?.task };
  byId("rubric").textContent = view.rubric;
  byId("progress").value = view.progress;
  byId("count").textContent = `${view.name}: ${view.answered} answered${view.finished ? "" : `, ${leftInWords(view)}`}.`;
  byId("pair").hidden = !view.task;
  if (view.task && isNew) {
    ratings = view.task.sides.map(() => null);
    current = 0;
    layOut();
    byId("pair").dataset.task = view.task.id;
    shownAt = performance.now();
    scrollTo(0, 0);
  }
  if (!view.task) {
    if (view.note) byId("lost").textContent = view.note;
    byId("note").textContent = view.waiting;
  } else if (isNew || view.note || byId("note").textContent === STOPPED) {
    byId("note").textContent = view.note;
  }
  const allowed = { undo: view.undo, finish: !view.finished, differences: view.task?.sides.length === 2 };
  for (const button of buttons) button.disabled = !(button.dataset.answer in allowed ? allowed[button.dataset.answer] : view.task);
  showRatings();
}

async function send(answer) {
  const route = ["undo", "finish"].includes(answer) ? answer : "answer";
  const task = answer === "undo" ? view?.undo : view?.task?.id;
  if (isSending || !(task || route === "finish")) return;
  if (route === "answer" && performance.now() - shownAt < LEAST_READING) {
    byId("note").textContent ||= TOO_SOON;
    return;
  }
  if (route === "finish" && !confirm("End the run for everyone, with the labels that it has?")) return;
  isSending = true;
  sent += 1;
  byId("lost").textContent = "";
  try {
    const request = { method: "POST", headers: { "Content-Type": "application/json" }, body: JSON.stringify({ task, answer }) };
    const reply = await fetch(route, request);
    if (reply.ok) show(await reply.json());
    else byId("lost").textContent = `Not saved. ${await reply.text()}`;
  } catch {
    byId("lost").textContent = "That answer was not saved.";
    byId("note").textContent = STOPPED;
  }
  sent += 1;
  isSending = false;
}

function act(action) {
  if (action === "raw" || action === "differences") {
    mode = mode === action ? "chat" : action;
    layOut();
  } else if (action === "submit") {
    if (view?.task?.is_a_group && !ratings.includes(null)) send(ratings);
  } else if (!(view?.task?.is_a_group && ["a", "b", "tie"].includes(action))) {
    send(action);
  }
}

function actOnAGroup(event) {
  // A digit counts by its place too, for layouts on which it needs Shift.
  const rating = Number(/^\d$/.test(event.key) ? event.key : event.code.replace(/^Digit/, ""));
  const move = { ArrowLeft: -1, ArrowRight: 1 }[event.key];
  if (RATINGS.includes(rating)) {
    rate(current, rating);
    moveTo(current);
  } else if (move) {
    moveTo(current + move);
  } else if (event.key === "Enter" && event.target.tagName !== "BUTTON") {
    act("submit");
  }
}

async function poll() {
  const before = sent;
  try {
    const reply = await fetch(`view?shown=${view?.task?.id ?? ""}`);
    if (!reply.ok) throw new Error();
    const next = await reply.json();
    // A pair that is being read stays, even if another tab has answered it: a key must never hit an unseen pair.
    if (before === sent && !isSending) show(view?.task && !next.finished ? { ...next, task: view.task, undo: next.undo && view.undo } : next);
  } catch {
    if (!view?.finished) byId("note").textContent = STOPPED;
  }
  setTimeout(poll, view?.task || view?.finished ? 1000 : 250);
}

for (const button of buttons) {
  button.addEventListener("click", (event) => {
    // After a click the button lets go of the focus, so that Space scrolls. The second half of a double click is no answer.
    if (event.detail) button.blur();
    if (event.detail < 2) act(button.dataset.answer);
  });
}
addEventListener("keydown", (event) => {
  // On a layout with no Latin letters, a key counts by its place.
  const letter = /^[a-z]$/i.test(event.key) ? event.key : event.code.replace(/^Key/, "");
  const action = Object.hasOwn(KEYS, letter.toLowerCase()) && KEYS[letter.toLowerCase()];
  if (event.repeat && (event.key === "Enter" || event.key === " ") && event.target.tagName === "BUTTON") event.preventDefault();
  if (event.repeat || event.ctrlKey || event.metaKey || event.altKey) return;
  if (action) act(action);
  else if (view?.task?.is_a_group) actOnAGroup(event);
});
poll();
