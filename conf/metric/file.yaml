# A metric's YAML file, or one that `proxiqa subjective fit` saved. metric=PATH is short for this.
_target_: proxiqa.load_metric
name: ???
