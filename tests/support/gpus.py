"""Short runs that a GPU, or a stand-in for one, must repeat bit for bit."""

import xarray

from msms_jax.moves import registry
from msms_jax.store.folder import read_checkpoint

SHORT = ["--warmup", 60, "--steps", 120, "--thin", 20, "--seed", 3]
PLAIN = [*SHORT, "--chains", 18]
_MOVES = [word for name in registry.SETTINGS if name != "regroup" for word in (registry.flag(name), 0.1)]
LADDER = [*SHORT, "--chains", 3, "--gamma", "0,0.3,0.6,1", "--swap-every", 7, *_MOVES]
EVEN_LADDER = [
    *SHORT,
    "--chains",
    3,
    "--gamma",
    "0,1",
    "--rungs",
    17,
    "--warmup",
    256,
    "--swap-every",
    2,
    *_MOVES,
    "--even-work",
]


def assert_same_bits(run, expected):
    xarray.testing.assert_equal(*(xarray.open_zarr(each.path) for each in (run, expected)))
    ours, theirs = (read_checkpoint(each.path) for each in (run, expected))
    for name in theirs.keys() - {"seconds"}:
        assert ours[name].tobytes() == theirs[name].tobytes(), name
