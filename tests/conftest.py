import gc
import inspect
import os
from pathlib import Path

import hypothesis
import jax
import pytest

from msms_jax.native import call, source_cache

TRACED = tuple(f"msms_jax.{package}." for package in ("traced", "trees", "measure", "moves", "tempering"))

jax.config.update("jax_numpy_rank_promotion", "raise")
# As the command line does, to trace faster.
jax.config.update("jax_traceback_in_locations_limit", 0)
gc.set_threshold(200_000)
hypothesis.settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
hypothesis.settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption("--kills", type=int, default=1, help="How often to kill a run. Each takes some seconds.")
    parser.addoption("--shared", default=Path(__file__).parents[2] / "shared", help="The folder with data/ and exact/.")


def pytest_collection_finish():
    gc.freeze()


def pytest_collection_modifyitems(items):
    """A patch to traced code drops every trace, so the files that make such patches run those tests last."""
    patching = ("moves", "measure", "kernel")
    items.sort(key=lambda item: item.path.parent.name in patching and "monkeypatch" in item.fixturenames)


def _shared(request, name):
    folder = Path(request.config.getoption("--shared")).resolve() / name
    if not folder.is_dir():
        pytest.skip(f"needs other people's files in {name}/; name their parent folder with --shared")
    return folder


@pytest.fixture(scope="session")
def data(request):
    return _shared(request, "data")


@pytest.fixture(scope="session")
def exact_tables(request):
    return _shared(request, "exact")


@pytest.fixture(scope="session", autouse=True)
def _compilation_cache(tmp_path_factory):
    """Compiling takes most of the suite's time, so workers and subprocesses share one fresh cache.

    `.ci/run` names one for both tiers.
    """
    base = tmp_path_factory.getbasetemp()
    folder = os.environ.get("MSMS_JAX_TEST_CACHE") or str(
        (base.parent if "PYTEST_XDIST_WORKER" in os.environ else base) / "compiled"
    )
    os.environ["JAX_COMPILATION_CACHE_DIR"] = folder
    jax.config.update("jax_compilation_cache_dir", folder)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)
    source_cache.enable()


@pytest.fixture(scope="session")
def small_run(tmp_path_factory):
    """Well mixed. Tests must not change it."""
    from support.small_maps import TOWNS

    settings = {"elections": {"vote": ("red", "blue")}, "chains": 8, "starts": 4, "steps": 30_000}
    return TOWNS.sample(tmp_path_factory.mktemp("small") / "run", **settings)


@pytest.fixture
def monkeypatch(monkeypatch):
    """JAX keeps traces by shape, so it would miss a patch to traced code, or hand the patch on to later tests."""
    plain_setattr, patched = monkeypatch.setattr, []
    plain_setattr(source_cache, "_is_enabled", False)  # whose key knows the source, and no patch to it

    def retracing_setattr(owner, *arguments, **options):
        plain_setattr(owner, *arguments, **options)
        if (owner if isinstance(owner, str) else getattr(inspect.getmodule(owner), "__name__", "")).startswith(TRACED):
            patched.append(owner)
            call.forget()

    monkeypatch.setattr = retracing_setattr
    yield monkeypatch
    if patched:
        call.forget()
