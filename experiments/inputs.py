"""What it costs to refuse a map over the size limit, and to find a legislature's starting plans.

python experiments/inputs.py ../shared/data
"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from msms_jax import InputError, kernel, limits

NORTH_CAROLINA = {"graph": "nc.json", "population": "TOTPOP", "levels": "county", "tolerance": 0.05}
CONNECTICUT = {"graph": "CT_pct20.json", "population": "POP20", "levels": "COUNTY", "districts": 151}
LEGISLATURES = (
    NORTH_CAROLINA | {"districts": 50},
    NORTH_CAROLINA | {"districts": 120},
    CONNECTICUT | {"tolerance": 0.05},
    CONNECTICUT | {"tolerance": 0.13},
)


def refusals(folder: Path) -> None:
    nodes = range(limits.MAX_NODES + 1)
    with (folder / "nodes.csv").open("w") as file:
        file.write("id,pop\n")
        file.writelines(f"{node},1\n" for node in nodes)
    (folder / "edges.csv").write_text("source,target\n0,1\n")
    with (folder / "graph.json").open("w") as file:
        file.write('{"nodes": [')
        file.writelines(f'{"," * bool(node)}{{"id": {node}, "pop": 1}}' for node in nodes)
        file.write('], "links": []}')
    for source in ("nodes.csv --edges edges.csv", "graph.json"):
        words = f"-m msms_jax check --population pop --districts 2 --tolerance 0.1 --graph {source}".split()
        usage = os.wait4(subprocess.Popen([sys.executable, *words], cwd=folder).pid, 0)[2]
        print(f"{source}: {usage.ru_utime + usage.ru_stime:.1f} CPU-s, {usage.ru_maxrss / 1024:.0f} MB")


def starts(data: Path) -> None:
    for settings in LEGISLATURES:
        try:
            model = kernel.build_model(**{**settings, "graph": data / str(settings["graph"])})
            kernel.init(model, seed=1)  # compiles
            began = time.process_time()
            kernel.init(model, chains=4)
            print(f"{settings}: {(time.process_time() - began) / 4:.2f} CPU-s a plan")
        except InputError as error:
            print(f"{settings}: {error}")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        refusals(Path(scratch))
    starts(Path(sys.argv[1]))
