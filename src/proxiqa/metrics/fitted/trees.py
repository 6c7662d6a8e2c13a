"""Regression trees from XGBoost, LightGBM and CatBoost as plain arrays, so that scoring needs none of them."""

import json
from collections.abc import Iterable, Iterator
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
from torch import Tensor

from proxiqa.metrics.fitted.arrays import Arrays

#: A leaf's value, or a feature, a threshold, the tree for values up to it and the tree for those above.
Tree = float | tuple[int, float, "Tree", "Tree"]

_DEEPEST = 32


class Forest(Arrays):
    """The sum of trees. A row of ``nodes`` is a feature, a threshold and two children; a leaf is its own child."""

    def __init__(self) -> None:
        super().__init__("nodes", "roots")

    def plant(self, trees: Iterable[Tree]) -> None:
        nodes: list[tuple[float, ...]] = []

        def add(tree: Tree) -> int:
            if isinstance(tree, tuple):
                nodes.append((*tree[:2], add(tree[2]), add(tree[3])))
            else:  # its value takes the threshold's place
                nodes.append((0, tree, len(nodes), len(nodes)))
            return len(nodes) - 1

        self.store(roots=[add(tree) for tree in trees], nodes=nodes)

    def forward(self, features: Tensor) -> Tensor:
        nodes = self["nodes"][self["roots"].long().expand(len(features), -1)]
        for _ in range(_DEEPEST):
            feature, threshold, left, right = nodes.unbind(2)
            nodes = self["nodes"][left.where(features.gather(1, feature.long()) <= threshold, right).long()]
        return nodes[:, :, 1].sum(dim=1)


def xgboost_trees(booster: Any) -> Iterator[Tree]:
    def convert(tree: dict[str, Any], node: int) -> Tree:
        value, left, right = (tree[key][node] for key in ("split_conditions", "left_children", "right_children"))
        if left < 0:
            return value
        below = float(np.nextafter(np.float32(value), np.float32(-np.inf)))  # it tests for <, in single precision
        return tree["split_indices"][node], below, convert(tree, left), convert(tree, right)

    model = json.loads(booster.get_booster().save_raw("json"))["learner"]["gradient_booster"]["model"]
    return (convert(tree, 0) for tree in model["trees"])


def lightgbm_trees(booster: Any) -> Iterator[Tree]:
    def convert(node: dict[str, Any]) -> Tree:
        if "leaf_value" in node:
            return node["leaf_value"]
        return node["split_feature"], node["threshold"], convert(node["left_child"]), convert(node["right_child"])

    return (convert(tree["tree_structure"]) for tree in booster.booster_.dump_model()["tree_info"])


def catboost_trees(booster: Any) -> Iterator[Tree]:
    def convert(splits: list[dict[str, Any]], values: list[float]) -> Tree:
        """The trees are oblivious: split i gives bit i of a leaf's number."""
        if not splits:
            return values[0]
        first, *rest = splits
        return first["float_feature_index"], first["border"], convert(rest, values[::2]), convert(rest, values[1::2])

    with TemporaryDirectory(prefix="proxiqa-") as folder:
        booster.save_model(str(path := Path(folder, "model.json")), format="json")
        trees = json.loads(path.read_bytes())["oblivious_trees"]
    return (convert(tree["splits"] or [], tree["leaf_values"]) for tree in trees)
