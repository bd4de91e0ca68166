"""What the chains from further starts found, as a run's folder keeps it."""

import json
from pathlib import Path
from typing import NamedTuple

from msms_jax.store.durable import reading, write_bytes

_FILE = "scouts.json"
ENOUGH_STARTS = 16  # with the run's own


class Scouted(NamedTuple):
    starts: int
    trapped: int
    steps: int
    rung: int = 0
    edge: int = 0  # the one that a trapped scout cuts most unlike the run's chains
    by_both_roads: bool = False  # Earlier releases only cut off one district at a time.


def write_scouted(folder: Path, scouted: Scouted) -> None:
    write_bytes(folder / _FILE, json.dumps(scouted._asdict()).encode())


def read_scouted(folder: Path) -> Scouted | None:
    if not (folder / _FILE).exists():
        return None
    with reading(folder / _FILE):
        return Scouted(**json.loads((folder / _FILE).read_bytes()))
