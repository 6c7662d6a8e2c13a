# From pyiqa, which the extra `iqa` installs. Any of its metrics fits this pattern.
_target_: proxiqa.metrics.library.Pyiqa
name: pieapp
min_size: 64
