"use strict";
const byId = (id) => document.getElementById(id);
const study = JSON.parse(byId("study").textContent);
const images = [byId("reference"), byId("stimulus")];
let session = null; // { observer, order, scores }, where order and scores start with the training round
let touched = false;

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
    complain("This browser does not keep your progress. Save your ratings before you close or reload the page.");
  }
}

// A random order in which no picture follows another version of itself.
function drawOrder() {
  const reference = (index) => study.stimuli[index].reference;
  const order = [...study.training];
  const left = [...study.stimuli.keys()];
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

function refresh() {
  const loaded = images.every((image) => image.complete && image.naturalWidth);
  // One pixel of the picture to one of the screen, or the browser's scaling would hide the impairments.
  for (const image of images) image.style.width = `${image.naturalWidth / devicePixelRatio}px`;
  byId("pair").style.visibility = loaded ? "visible" : "hidden";
  byId("next").disabled = !(loaded && touched);
  byId("value").textContent = touched ? byId("score").value : "Move the slider to rate.";
}

function show() {
  const at = session?.scores.length;
  const finished = Boolean(session) && at === session.order.length;
  byId("start").hidden = Boolean(session);
  byId("actions").hidden = !session;
  byId("done").hidden = !finished;
  byId("trial").hidden = !session || finished;
  if (byId("trial").hidden) return;
  const trained = study.training.length;
  byId("progress").textContent =
    at < trained ? `Training ${at + 1} of ${trained}` : `Picture ${at - trained + 1} of ${study.stimuli.length}`;
  const row = study.stimuli[session.order[at]];
  [row.reference, row.stimulus].forEach((path, side) => (images[side].src = encodeURI(path)));
  byId("score").value = 50;
  touched = false;
  refresh();
  byId("score").focus({ preventScroll: true });
}

function csvCell(value) {
  // The apostrophe keeps a spreadsheet from running text as a formula.
  const text = typeof value === "string" && /^[=+\-@\t\r]/.test(value) ? `'${value}` : String(value);
  return /[",;\n\r]/.test(text) ? `"${text.replaceAll('"', '""')}"` : text;
}

byId("save").onclick = () => {
  const lines = [["observer", "stimulus", "score", "reference", "codec", "level"]];
  session.scores.forEach((score, at) => {
    const row = study.stimuli[session.order[at]];
    if (at >= study.training.length) lines.push([session.observer, row.stimulus, score, row.reference, row.codec, row.level]);
  });
  const link = document.createElement("a");
  link.href = URL.createObjectURL(new Blob(lines.map((line) => `${line.map(csvCell)}\n`), { type: "text/csv" }));
  link.download = `ratings-${session.observer.replace(/[^\p{L}\p{N}]+/gu, "_")}.csv`;
  link.click();
};

byId("start").onsubmit = (event) => {
  event.preventDefault();
  const observer = byId("observer").value.trim();
  session = recall(`observer/${observer}`) ?? { observer, order: drawOrder(), scores: [] };
  keep(`observer/${observer}`, session);
  keep("current", observer);
  show();
};

byId("controls").onsubmit = (event) => {
  event.preventDefault();
  session.scores.push(+byId("score").value);
  keep(`observer/${session.observer}`, session);
  show();
};

byId("leave").onclick = () => {
  session = null;
  keep("current", null);
  byId("observer").value = "";
  show();
};

// A click on the slider's thumb counts too, since 50 is a rating like any other.
byId("score").oninput = byId("score").onpointerdown = () => {
  touched = true;
  refresh();
};
for (const image of images) {
  image.onload = refresh;
  image.onerror = () => complain(`${image.getAttribute("src")} is missing. Keep this page in its study's folder.`);
}
window.onresize = refresh;
session = recall("current") === null ? null : recall(`observer/${recall("current")}`);
show();
