"""Settings of JAX that shorten the start of a command. The library itself changes none."""

import os
from pathlib import Path


def start_quickly() -> None:
    import jax

    from msms_jax.run import shelf

    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        home = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
        jax.config.update("jax_compilation_cache_dir", str(home / "msms-jax"))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.2)
    folder = jax.config.values["jax_compilation_cache_dir"]
    if folder and "://" not in folder and jax.config.values["jax_enable_compilation_cache"]:
        shelf.open_in(Path(folder))
    jax.config.update("jax_traceback_in_locations_limit", 0)  # lowering would write one for each operation
