"""Counts the ways to cut an n by n grid into n districts of n nodes: 451,206 for a side of 6.

python examples/count_plans.py [SIDE]
"""

import sys

from grids import grid

import msms_jax

if __name__ == "__main__":
    side = int(sys.argv[1]) if sys.argv[1:] else 6
    print(msms_jax.count(graph=grid(side), population="people", districts=side, tolerance=0, gamma=1))
