"""The largest inputs that msms-jax takes. Texas has about 670,000 census blocks."""

MAX_NODES = 2_000_000
MAX_EDGES = 10_000_000
MAX_LEVELS = 8
MAX_DISTRICTS = 1_000
MAX_RUNGS = 1_024
MAX_POPULATION = 2**30
MAX_STEPS = 2**31 - 1
MAX_JSON_NESTING = 64
MAX_UNPACKED_BYTES = 4 * 2**30
