from msms_jax.run.api import sample, resume, check
from msms_jax.run.result import load
