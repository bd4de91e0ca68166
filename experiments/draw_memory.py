"""The peak memory of the commands that read a run, at 1 and 10 million draws of a small map. For Linux."""

import subprocess
import sys
import time

import common

from msms_jax.maps.synthetic import grid

# A child's own count would start from this process's peak, which the kernel's high-water mark does not.
MEASURED = """
import atexit, re, sys
from msms_jax.cli import main
atexit.register(lambda: print(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1]))
main()
"""


def cost(*words: object) -> str:
    began = time.monotonic()
    done = subprocess.run([sys.executable, "-c", MEASURED, *map(str, words)], capture_output=True, check=True)
    return f"{int(done.stdout.split()[-1]) * 1024 / 1e6:.0f} MB, {time.monotonic() - began:.0f} s"


if __name__ == "__main__":
    options = common.parser(__doc__, "memory").parse_args()
    common.describe_machine()
    target = {"graph": grid(4, (2,)), "population": "population", "levels": ["level1"], "districts": 4}
    recorded = {"elections": {"vote": ("party_a", "party_b")}}
    common.header(["Draws", "`summary`", "`report`", "`export --format parquet --unmixed`"])
    for draws in (10**6, 10**7):
        with common.scratch_run(**target, **recorded, bounds=(3, 5), steps=draws // 4, cores=options.cores) as run:
            commands = (["summary"], ["report"], ["export", "--format", "parquet", "--unmixed"])
            common.row(f"{draws:,}", *(cost(*command, run.path) for command in commands))
