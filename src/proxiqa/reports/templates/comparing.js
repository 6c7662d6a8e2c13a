const method = {
  ...choosing,
  file: "answers",
  trial: "Picture",
  columns: ["left", "right", "choice", "reference", "left_codec", "right_codec", "left_level", "right_level"],
  row: (side, left, right) => [left.stimulus, right.stimulus, side, left.reference, left.codec, right.codec, left.level, right.level],
  paths: (left, right) => [left.stimulus, left.reference, right.stimulus],
};
