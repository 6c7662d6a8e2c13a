// The controls of a `method` whose answer is a side.
const PAUSE = 300; // milliseconds, so that no trial is answered unseen
let pause = null;
let lastSide = "left";

const choosing = {
  reset() {
    byId("controls").focus({ preventScroll: true }); // it holds the focus while the buttons are disabled
    clearTimeout(pause);
    pause = setTimeout(() => {
      pause = null;
      refresh();
    }, PAUSE);
  },
  refresh(loaded) {
    byId("choose-left").disabled = byId("choose-right").disabled = !loaded || pause !== null;
    if (document.activeElement === byId("controls")) byId(`choose-${lastSide}`).focus({ preventScroll: true });
  },
};

for (const side of ["left", "right"]) {
  byId(`choose-${side}`).onclick = (event) => {
    lastSide = side;
    if (event.detail <= 1) answer(side); // a double click is one answer
  };
}

window.onkeydown = (event) => {
  const side = { ArrowLeft: "left", ArrowRight: "right" }[event.key];
  if (event.key === "Enter" && event.repeat) event.preventDefault(); // a held key would answer trial after trial
  if (!side || byId("trial").hidden || event.altKey || event.metaKey) return;
  event.preventDefault();
  if (!event.repeat) byId(`choose-${side}`).click();
};
