// A trial is two pairs, each [tube, lower level, higher level].
const method = {
  ...choosing,
  file: "quadruplets",
  trial: "Trial",
  columns: ["content_1", "level_1a", "level_1b", "content_2", "level_2a", "level_2b", "second_differs_more"],
  row: (side, ...pairs) => [...pairs.flatMap(([tube, ...levels]) => [study.contents[tube], ...levels]), +(side === "right")],
  paths: (...pairs) => pairs.flatMap(([tube, ...levels]) => levels.map((level) => `strips/${tube}-${level}.png`)),
  // Whole screen pixels to a pixel, so that nothing is smoothed, and about the same size on a dense screen as on others.
  width: (image) => image.naturalHeight * study.zoom * Math.max(Math.round(devicePixelRatio), 1),
  // A random sample, in which no tube is in two trials in a row unless there is no other left.
  order() {
    const tubes = (index) => study.trials[index].map(([tube]) => tube);
    const order = [...study.training];
    const left = new Set(study.trials.keys());
    while (order.length < study.training.length + study.length) {
      const before = tubes(order.at(-1));
      const fresh = [...left].filter((index) => !tubes(index).some((tube) => before.includes(tube)));
      const allowed = fresh.length ? fresh : [...left];
      order.push(allowed[Math.floor(Math.random() * allowed.length)]);
      left.delete(order.at(-1));
    }
    return order;
  },
};

// One clock drives all four. They play forth and back, since a jump to the start would mask the distortion.
requestAnimationFrame(function play(milliseconds) {
  const tick = Math.floor((milliseconds * study.fps) / 1000);
  for (const image of images) {
    const last = Math.max(image.naturalWidth / image.naturalHeight - 1 || 1, 1);
    image.style.objectPosition = `${(100 * Math.abs((tick % (2 * last)) - last)) / last}% 0`;
  }
  requestAnimationFrame(play);
});
