"""Refusing, before anything is compiled, a run that cannot fit in memory or on disk."""

import shutil
from pathlib import Path

import jax
import psutil

from msms_jax.engine.workers import Workers
from msms_jax.errors import InputError
from msms_jax.measure.model import Model
from msms_jax.settings.sampling import Settings

# Plans shrink by much less than this unless a chain is stuck, so a refusal is not a false alarm.
_BEST_COMPRESSION = 100


def _gigabytes(size: float) -> str:
    return f"{size / 1e9:,.1f} GB"


def state_bytes(model: Model) -> int:
    own_hierarchy = (
        sum(leaf.nbytes for leaf in jax.tree.leaves(model.hierarchy)) if model.hierarchy.moving_levels else 0
    )
    return 4 * (len(model.edges.first) + model.districts * (3 * model.districts + model.user_units)) + own_hierarchy


def working_bytes(model: Model, counts_trees: bool) -> int:
    """A lower estimate of one running chain's arrays."""
    hierarchy = model.hierarchy
    cells = hierarchy.vertex_count + 2 * model.districts * hierarchy.first_node
    links = model.districts**2 // 2 * model.links if isinstance(model.links, int) else 0
    return state_bytes(model) + 4 * (
        2 * cells + 10 * hierarchy.vertex_count + links + counts_trees * hierarchy.front**2
    )


def require_memory(model: Model, settings: Settings, chains: str = "chains") -> None:
    """`chains` is the setting that the command has for their number."""
    replicas = settings.chains * settings.rung_count
    workers = Workers(settings.cores)
    lanes = workers.block_size(settings.chains, True) if settings.is_lockstep else 1
    stored, running = 4 * state_bytes(model), working_bytes(model, any(settings.gamma))
    needed = replicas * stored + min(len(workers.devices) * lanes, settings.chains) * settings.rung_count * running
    available = psutil.virtual_memory().available
    if needed <= available:
        return
    free, one = f"of memory, and {_gigabytes(available)} is free", stored + running
    if one > available:
        remedy = "Use a machine with more, or a map with larger nodes"
        remedy += ", or --levels, whose tree counts need less" * (any(settings.gamma) and not settings.levels)
        raise InputError(f"Even one chain needs about {_gigabytes(one)} {free}. {remedy}.")
    if (ladder := settings.rung_count * one) > available:
        raise InputError(
            f"Even one ladder needs about {_gigabytes(ladder)} {free}, which fits about {available // one:,} rungs. "
            "Use fewer rungs."
        )
    fitting = max(1, settings.chains * available // needed)
    raise InputError(
        f"{replicas:,} {chains} need about {_gigabytes(needed)} {free}. Lower --{chains} to about {fitting:,}"
        f"{', or lower --cores' * (replicas * stored + ladder <= available and len(workers.devices) > 1)}."
    )


def require_disk(model: Model, settings: Settings, kept_rungs: int, folder: Path, draws: int) -> None:
    plan_bytes = kept_rungs * len(model.edges.first) / _BEST_COMPRESSION
    needed = (
        settings.chains * draws * (plan_bytes + settings.rung_count * (2 + model.districts * len(settings.elections)))
    )
    free = shutil.disk_usage(next(path for path in (folder.resolve(), *folder.resolve().parents) if path.exists())).free
    if needed > free:
        raise InputError(
            f"{settings.chains * draws:,} draws need at least {_gigabytes(needed)} on disk, and {folder} has "
            f"{_gigabytes(free)} free. Raise --thin, keep fewer rungs with --keep-plans, or choose another --out."
        )
