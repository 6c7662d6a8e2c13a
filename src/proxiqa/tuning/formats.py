"""The names of the formats and of the efforts, which the command line needs before it loads anything."""

#: Each format's suffixes, the usual one first.
SUFFIXES = {"jpeg": (".jpg", ".jpeg"), "avif": (".avif",), "heic": (".heic", ".heif")}
EFFORTS, DEFAULT_EFFORT = range(4), 2
DEFAULT_METRIC = "ssimulacra2"
