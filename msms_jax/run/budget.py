"""Refusing, before anything is compiled, a run that cannot fit in memory or on disk."""

import shutil
from pathlib import Path

import jax
import psutil

from msms_jax.errors import InputError
from msms_jax.measure.model import Model
from msms_jax.run.engine import is_lockstep, schedule_for
from msms_jax.run.settings import Settings
from msms_jax.run.workers import Workers
from msms_jax.traced import fusion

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
        2 * cells + 10 * hierarchy.vertex_count + links + 2 * counts_trees * hierarchy.band**2
    )


def require_memory(model: Model, settings: Settings) -> None:
    replicas = settings.chains * settings.rung_count
    workers = Workers(settings.cores)
    running = len(workers.devices) * settings.rung_count * workers.block_size(settings.chains, is_lockstep(settings))
    host = 4 * replicas * state_bytes(model)
    device = running * working_bytes(model, schedule_for(settings).counts_trees)
    needs = [("memory", host + device * fusion.on_cpu(), psutil.virtual_memory().available)]
    if not fusion.on_cpu():
        limit = sum((each.memory_stats() or {}).get("bytes_limit", float("inf")) for each in workers.devices)
        needs.append(("device memory", device, limit))
    for what, needed, available in needs:
        if needed > available:
            raise InputError(
                f"{replicas:,} chains need about {_gigabytes(needed)} of {what}, and {_gigabytes(available)} is free. "
                "Lower --chains or the number of rungs."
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
