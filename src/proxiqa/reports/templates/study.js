"use strict";
// What the pages of a study share. Each adds a `method`, with its pictures, its controls and its rows of CSV.
// It may also have its own `order` of trials, and its own `width` of a picture in screen pixels.
const byId = (id) => document.getElementById(id);
const study = JSON.parse(byId("study").textContent);
const images = [...document.querySelectorAll(".view img")];
const views = images.map((image) => image.parentElement);
// { id, observer, order, turned, answers, revision }. Its lists start with the training round, and the revision counts its changes.
let session = null;

function say(id, text) {
  byId(id).textContent = text;
  byId(id).hidden = !text;
}

// Sessions are in localStorage, which all tabs share. Whose turn it is in this tab is in its sessionStorage.
const sessionKey = (observer) => `observer/${observer.toLowerCase()}`;

function recall(storage, key) {
  try {
    return JSON.parse(window[storage].getItem(`proxiqa/${study.id}/${key}`));
  } catch {
    return null;
  }
}

function keep(storage, key, value) {
  try {
    window[storage].setItem(`proxiqa/${study.id}/${key}`, JSON.stringify(value));
  } catch {
    say("problem", "This browser does not keep your progress. Save your answers before you close or reload the page.");
  }
}

// Takes over what another tab has done in this session, and says whether there was anything.
function catchUp() {
  const stored = session && recall("localStorage", sessionKey(session.observer));
  if (!stored || stored.revision <= session.revision) return false;
  session = stored;
  show();
  say("notice", "This session went on in another tab, and this one has caught up.");
  return true;
}

// A tab that was behind showed another trial than the current one, so its action is dropped.
function change(action) {
  if (catchUp()) return;
  action(session.answers);
  session.revision++;
  keep("localStorage", sessionKey(session.observer), session);
  show();
}

const answer = (value) => change((answers) => answers.push(value));

// A random order in which no picture follows another version of itself.
function drawOrder() {
  const reference = (index) => study.trials[index][0].reference;
  const order = [...study.training];
  const left = [...study.trials.keys()];
  while (left.length) {
    const counts = new Map();
    for (const index of left) counts.set(reference(index), (counts.get(reference(index)) ?? 0) + 1);
    // A picture that holds more than half of what is left must come now, or two of its versions would meet later.
    const urgent = [...counts.keys()].find((name) => 2 * counts.get(name) > left.length);
    const allowed = left.filter((index) => (urgent ? reference(index) === urgent : reference(index) !== reference(order.at(-1))));
    const chosen = allowed[Math.floor(Math.random() * allowed.length)];
    order.push(...left.splice(left.indexOf(chosen), 1));
  }
  return order;
}

function newSession(observer) {
  const order = (method.order ?? drawOrder)();
  const id = `s${Math.random().toString(36).slice(2)}`;
  return { id, observer, order, turned: order.map(() => Math.random() < 0.5), answers: [], revision: 0 };
}

// The versions of a trial, from left to right.
function versions(at) {
  const rows = [...study.trials[session.order[at]]];
  return session.turned[at] ? rows.reverse() : rows;
}

function refresh() {
  const loaded = images.every((image) => image.complete && image.naturalWidth);
  // One pixel of the picture to one of the screen, or the browser's scaling would hide the impairments.
  for (const image of images) image.style.width = `${(method.width?.(image) ?? image.naturalWidth) / devicePixelRatio}px`;
  byId("pictures").style.visibility = loaded ? "visible" : "hidden";
  method.refresh(loaded);
  byId("more").hidden = views[0].scrollWidth <= views[0].clientWidth + 1 && views[0].scrollHeight <= views[0].clientHeight + 1;
}

function show() {
  const at = session?.answers.length;
  const finished = Boolean(session) && at === session.order.length;
  byId("start").hidden = Boolean(session);
  byId("actions").hidden = !session;
  byId("undo").disabled = !at;
  byId("done").hidden = !finished;
  say("name", session ? `Observer: ${session.observer}` : "");
  say("notice", "");
  byId("trial").hidden = byId("progress").hidden = !session || finished;
  if (!byId("trial").hidden) {
    const trained = study.training.length;
    byId("progress").textContent =
      at < trained ? `Training ${at + 1} of ${trained}` : `${method.trial} ${at - trained + 1} of ${session.order.length - trained}`;
    method.paths(...versions(at)).forEach((path, place) => (images[place].src = encodeURI(path)));
    method.reset();
  } else {
    byId(session ? "save" : "observer").focus();
  }
  refresh();
}

function csvCell(value) {
  // The apostrophe keeps a spreadsheet from running text as a formula.
  const text = typeof value === "string" && /^[=+\-@\t\r]/.test(value) ? `'${value}` : String(value);
  return /[",;\n\r]/.test(text) ? `"${text.replaceAll('"', '""')}"` : text;
}

byId("save").onclick = () => {
  catchUp();
  // The last two columns let the analysis keep only a session's last save.
  const lines = [["observer", ...method.columns, "session_id", "session_revision"]];
  session.answers.forEach((value, at) => {
    if (at >= study.training.length) lines.push([session.observer, ...method.row(value, ...versions(at)), session.id, session.revision]);
  });
  const link = document.createElement("a");
  link.href = URL.createObjectURL(new Blob(lines.map((line) => `${line.map(csvCell)}\n`), { type: "text/csv" }));
  link.download = `${method.file}-${session.observer.replace(/[^\p{L}\p{N}]+/gu, "_")}.csv`;
  link.click();
};

byId("undo").onclick = (event) => event.detail > 1 || change((answers) => answers.pop()); // a double click is one undo

window.addEventListener("keydown", (event) => {
  const undoes = event.key === "Backspace" || (event.key === "z" && (event.ctrlKey || event.metaKey));
  if (session && undoes && !event.repeat) byId("undo").click();
});

byId("start").onsubmit = (event) => {
  event.preventDefault();
  const observer = byId("observer").value.trim();
  session = recall("localStorage", sessionKey(observer)) ?? newSession(observer);
  keep("localStorage", sessionKey(observer), session);
  keep("sessionStorage", "current", observer);
  show();
  if (session.answers.length) say("notice", `This goes on with ${session.observer}'s session. If it is not yours, choose “Another observer”.`);
};

byId("leave").onclick = () => {
  session = null;
  keep("sessionStorage", "current", null);
  byId("observer").value = "";
  show();
};

function begin() {
  for (const [place, image] of images.entries()) {
    const view = views[place];
    image.onload = () => {
      refresh();
      for (const each of views) each.scrollTo((each.scrollWidth - each.clientWidth) / 2, (each.scrollHeight - each.clientHeight) / 2);
    };
    image.onerror = () => say("problem", `${image.getAttribute("src")} is missing. Keep this page in its study's folder.`);
    image.onpointermove = (event) => event.buttons && event.pointerType === "mouse" && view.scrollBy(-event.movementX, -event.movementY);
    view.onscroll = () => views.forEach((other) => other !== view && other.scrollTo(view.scrollLeft, view.scrollTop));
  }
  window.onresize = refresh;
  window.onstorage = window.onpageshow = catchUp;
  // Only a reload goes on unasked. Whoever opens the page may be someone else.
  const reloaded = performance.getEntriesByType("navigation")[0]?.type === "reload";
  if (!reloaded) keep("sessionStorage", "current", null);
  const observer = recall("sessionStorage", "current");
  session = observer === null ? null : recall("localStorage", sessionKey(observer));
  show();
}
