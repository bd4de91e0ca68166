"""`count` against the known numbers of ways to cut a square grid into equal districts, and on Iowa's counties."""

import math
import time

import common

import msms_jax
from msms_jax.maps.synthetic import grid

# OEIS A172477
KNOWN = {4: 117, 5: 4006, 6: 451_206, 7: 158_753_814, 8: 187_497_290_034, 9: 706_152_947_468_301}


def main() -> None:
    parser = common.parser(__doc__, "counts")
    parser.add_argument("--sides", type=int, nargs="*", default=list(KNOWN))
    parser.add_argument("--seeds", type=int, nargs="+", default=[0])
    parser.add_argument("--precision", type=float, default=0.02)
    options = parser.parse_args()
    maps = {side: {"graph": grid(side, ()), "districts": side, "tolerance": 0} for side in options.sides}
    if options.data:
        iowa = common.public_map(options.data, "IA_counties.zip")
        maps["Iowa"] = {"graph": iowa, "population": "TOTPOP", "districts": 4, "tolerance": 0.01}
    common.header(["Map", "Seed", "log Z", "Exact", "Errors off", "CPU seconds"])
    effort = {"precision": options.precision, "max_minutes": 10, "cores": options.cores, "progress": False}
    for name, target in maps.items():
        for seed in options.seeds:
            began, truth = time.process_time(), math.log(KNOWN.get(name, math.nan))
            found = msms_jax.count(**{"population": "population"} | target, gamma=1, seed=seed, **effort)
            figures = (
                f"{found.log_z:.3f} ± {found.error:.3f}",
                f"{truth:.3f}",
                f"{(found.log_z - truth) / found.error:.1f}",
            )
            common.row(name, seed, *figures, round(time.process_time() - began))


if __name__ == "__main__":
    main()
