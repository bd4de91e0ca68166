"""Who writes to a run's folder, and what they are told when that fails."""

import contextlib
from pathlib import Path

import jax

from msms_jax.store.writer import locked, writing_to


def writing(folder: Path) -> contextlib.AbstractContextManager[None]:
    return writing_to(folder, f"Committed draws are safe: mend that, then run `msms-jax resume {folder}`.")


def sole_writer(folder: Path) -> contextlib.AbstractContextManager[None]:
    return locked(folder) if jax.process_index() == 0 else contextlib.nullcontext()
