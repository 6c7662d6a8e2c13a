"use strict";
// What both pages of a study share. Each adds a `method`, with its pictures, its controls and its rows of CSV.
const byId = (id) => document.getElementById(id);
const study = JSON.parse(byId("study").textContent);
const images = [...document.querySelectorAll(".view img")];
const views = images.map((image) => image.parentElement);
let session = null; // { observer, order, turned, answers }, whose lists start with the training round

function complain(text) {
  byId("problem").textContent = text;
  byId("problem").hidden = !text;
}

function recall(key) {
  try {
    return JSON.parse(localStorage.getItem(`proxiqa/${study.id}/${key}`));
  } catch {
    return null;
  }
}

function keep(key, value) {
  try {
    localStorage.setItem(`proxiqa/${study.id}/${key}`, JSON.stringify(value));
  } catch {
    complain("This browser does not keep your progress. Save your answers before you close or reload the page.");
  }
}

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
  const order = drawOrder();
  return { observer, order, turned: order.map(() => Math.random() < 0.5), answers: [] };
}

// The versions of a trial, from left to right.
function versions(at) {
  const rows = [...study.trials[session.order[at]]];
  return session.turned[at] ? rows.reverse() : rows;
}

function refresh() {
  const loaded = images.every((image) => image.complete && image.naturalWidth);
  // One pixel of the picture to one of the screen, or the browser's scaling would hide the impairments.
  for (const image of images) image.style.width = `${image.naturalWidth / devicePixelRatio}px`;
  byId("pictures").style.visibility = loaded ? "visible" : "hidden";
  method.refresh(loaded);
  byId("more").hidden = views[0].scrollWidth <= views[0].clientWidth + 1 && views[0].scrollHeight <= views[0].clientHeight + 1;
}

function show() {
  const at = session?.answers.length;
  const finished = Boolean(session) && at === session.order.length;
  byId("start").hidden = Boolean(session);
  byId("actions").hidden = !session;
  byId("done").hidden = !finished;
  byId("trial").hidden = byId("progress").hidden = !session || finished;
  if (!byId("trial").hidden) {
    const trained = study.training.length;
    byId("progress").textContent =
      at < trained ? `Training ${at + 1} of ${trained}` : `Picture ${at - trained + 1} of ${study.trials.length}`;
    method.paths(...versions(at)).forEach((path, place) => (images[place].src = encodeURI(path)));
    method.reset();
  }
  refresh();
}

function answer(value) {
  session.answers.push(value);
  keep(`observer/${session.observer}`, session);
  show();
}

function csvCell(value) {
  // The apostrophe keeps a spreadsheet from running text as a formula.
  const text = typeof value === "string" && /^[=+\-@\t\r]/.test(value) ? `'${value}` : String(value);
  return /[",;\n\r]/.test(text) ? `"${text.replaceAll('"', '""')}"` : text;
}

byId("save").onclick = () => {
  const lines = [["observer", ...method.columns]];
  session.answers.forEach((value, at) => {
    if (at >= study.training.length) lines.push([session.observer, ...method.row(value, ...versions(at))]);
  });
  const link = document.createElement("a");
  link.href = URL.createObjectURL(new Blob(lines.map((line) => `${line.map(csvCell)}\n`), { type: "text/csv" }));
  link.download = `${method.file}-${session.observer.replace(/[^\p{L}\p{N}]+/gu, "_")}.csv`;
  link.click();
};

byId("start").onsubmit = (event) => {
  event.preventDefault();
  const observer = byId("observer").value.trim();
  session = recall(`observer/${observer}`) ?? newSession(observer);
  keep(`observer/${observer}`, session);
  keep("current", observer);
  show();
};

byId("leave").onclick = () => {
  session = null;
  keep("current", null);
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
    image.onerror = () => complain(`${image.getAttribute("src")} is missing. Keep this page in its study's folder.`);
    image.onpointermove = (event) => event.buttons && event.pointerType === "mouse" && view.scrollBy(-event.movementX, -event.movementY);
    view.onscroll = () => views.forEach((other) => other !== view && other.scrollTo(view.scrollLeft, view.scrollTop));
  }
  window.onresize = refresh;
  session = recall("current") === null ? null : recall(`observer/${recall("current")}`);
  show();
}
