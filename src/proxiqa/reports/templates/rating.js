let touched = false;

const method = {
  file: "ratings",
  trial: "Picture",
  columns: ["stimulus", "score", "reference", "codec", "level"],
  row: (score, version) => [version.stimulus, score, version.reference, version.codec, version.level],
  paths: (version) => [version.reference, version.stimulus],
  reset() {
    byId("score").value = 50;
    touched = false;
    byId("score").focus({ preventScroll: true });
  },
  refresh(loaded) {
    byId("next").disabled = !(loaded && touched);
    byId("value").textContent = touched ? byId("score").value : "Move the slider to rate.";
  },
};

byId("controls").onsubmit = (event) => {
  event.preventDefault();
  answer(+byId("score").value);
};

// A click on the slider's thumb counts too, since 50 is a rating like any other.
byId("score").oninput = byId("score").onpointerdown = () => {
  touched = true;
  refresh();
};
