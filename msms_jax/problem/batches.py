"""Pytrees of host arrays with a leading axis of chains, and the CPU that works through them."""

import os
from collections.abc import Sequence
from typing import Any, TypeVar

import jax
import numpy as np

T = TypeVar("T")


def stacked(trees: Sequence[T]) -> T:
    return jax.tree.map(lambda *leaves: np.stack(leaves), *trees)


def joined(trees: Sequence[T], axis: int = 0) -> T:
    return jax.tree.map(lambda *leaves: np.concatenate(leaves, axis), *trees)


def taken(tree: T, index: Any) -> T:
    return jax.tree.map(lambda leaf: leaf[index], tree)


def available_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _name(path: tuple[object, ...]) -> str:
    return jax.tree_util.keystr(path, simple=True, separator=".")


def named(tree: Any) -> dict[str, np.ndarray]:
    return {_name(path): leaf for path, leaf in jax.tree.leaves_with_path(tree)}


def from_named(arrays: dict[str, np.ndarray], like: T) -> T:
    return jax.tree.map_with_path(lambda path, _: arrays[_name(path)], like)
