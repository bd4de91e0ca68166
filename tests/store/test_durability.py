"""Power cuts, damaged files, full disks, and runs that are handed on."""

import errno
import hashlib
import itertools
import os
import shutil
import warnings
import zipfile
from pathlib import Path

import pytest
import xarray

import msms_jax
from msms_jax import InputError
from msms_jax.store import arrays
from msms_jax.words.summary import summarise

from support.runs import QUIET, assert_same
from support.small_maps import TOWNS

DAMAGES = {
    "deleted": Path.unlink,
    "truncated": lambda path: os.truncate(path, path.stat().st_size // 2),
    "zeroed": lambda path: path.write_bytes(bytes(path.stat().st_size)),
}


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    """Made in three commits, with its plans in chunks of 16 draws."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(arrays, "_CHUNK_BYTES", 4 * 16 * 12)
        folder = TOWNS.sample(tmp_path_factory.mktemp("whole") / "run", steps=16 * 60).path
    msms_jax.resume(folder, 8 * 60, **QUIET)
    return msms_jax.resume(folder, 6 * 60, **QUIET)


def damaged(whole, folder, name, damage):
    shutil.copytree(whole.path, folder, dirs_exist_ok=True)
    DAMAGES[damage](folder / name)


def verdict(folder):
    run = msms_jax.load(folder)
    return summarise(run, msms_jax.diagnose(run))


@pytest.mark.parametrize("damage", DAMAGES)
@pytest.mark.parametrize(
    "name", ["plans/c/0/1/0/0", "cut_edges/c/0/0/0", "_layout/c/0/0/0/0", "plans/zarr.json", "checkpoint.npz"]
)
def test_damage_is_named_and_resume_makes_the_run_whole(whole, tmp_path, name, damage):
    damaged(whole, tmp_path, name, damage)
    with pytest.raises(InputError, match=f"{name} is missing or damaged.*resume"):
        verdict(tmp_path)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        assert_same(msms_jax.resume(tmp_path, **QUIET), whole)
    if name.startswith("plans/c"):
        assert any("with 16 draws a chain" in str(warning.message) for warning in caught)


@pytest.mark.parametrize("damage", DAMAGES)
@pytest.mark.parametrize("name", ["run.json", "map.npz", "columns.parquet"])
def test_files_that_cannot_be_made_again_are_named(whole, tmp_path, name, damage):
    damaged(whole, tmp_path, name, damage)
    for action in (verdict, msms_jax.resume):
        with pytest.raises(InputError, match=f"{name} is missing or damaged.*Restore it"):
            action(tmp_path)


@pytest.mark.parametrize("damage", DAMAGES)
def test_files_that_only_xarray_reads_are_made_again(whole, tmp_path, damage):
    damaged(whole, tmp_path, "zarr.json", damage)
    DAMAGES[damage](tmp_path / "beta/c/0")
    assert_same(msms_jax.resume(tmp_path, **QUIET), whole)
    xarray.testing.assert_identical(xarray.open_zarr(tmp_path), xarray.open_zarr(whole.path))


def test_all_that_a_checkpoint_names_is_on_the_disk_before_it(whole, tmp_path, monkeypatch):
    """A power cut keeps a file's content only if it was synced, and its name only if its folder was."""
    shutil.copytree(whole.path, tmp_path, dirs_exist_ok=True)
    fsync, replace, on_disk, commits = os.fsync, os.replace, {}, []

    def content(path):
        return set(os.listdir(path)) if path.is_dir() else path.read_bytes()

    def spied_fsync(descriptor):
        fsync(descriptor)
        inode = os.fstat(descriptor).st_ino
        on_disk[inode] = content(next(path for path in (tmp_path, *tmp_path.rglob("*")) if inode_of(path) == inode))

    def inode_of(path):
        try:
            return path.stat().st_ino
        except FileNotFoundError:  # another thread has just renamed it
            return None

    def spied_replace(source, target):
        if Path(target).name == "checkpoint.npz":
            needed = [Path(source), *(path for path in tmp_path.glob("*/**/*") if "checkpoints" not in path.parts)]
            commits.append([path for path in needed if on_disk.get(inode_of(path)) != content(path)])
        replace(source, target)

    on_disk.update({inode_of(path): content(path) for path in tmp_path.rglob("*")})
    monkeypatch.setattr(os, "fsync", spied_fsync)
    monkeypatch.setattr(os, "replace", spied_replace)
    msms_jax.resume(tmp_path, 6 * 60, **QUIET)
    assert commits == [[], []]


@pytest.mark.slow
def test_a_disk_that_fills_at_any_point_loses_nothing(whole, tmp_path, monkeypatch):
    expected, fsync = TOWNS.sample(tmp_path / "expected", steps=36 * 60), os.fsync
    for room in itertools.count(1, 13):
        folder, calls = shutil.copytree(whole.path, tmp_path / str(room)), itertools.count()

        def filling(descriptor, calls=calls, room=room):
            if next(calls) >= room:
                raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
            fsync(descriptor)

        with monkeypatch.context() as patch:
            patch.setattr(os, "fsync", filling)
            try:
                msms_jax.resume(folder, 6 * 60, **QUIET)
                break
            except InputError as error:
                assert "No space left on device. Committed draws are safe" in str(error)
        kept = msms_jax.load(folder)
        assert kept.draws >= whole.draws
        assert_same(msms_jax.resume(folder, 36 * 60 - kept.config["steps"] or None, **QUIET), expected)
    assert room > 40


def test_a_run_holds_no_absolute_path_and_can_be_moved(tmp_path):
    (home := tmp_path / "home").mkdir()
    TOWNS.flags(home)
    (home / "plan.csv").write_text("id,district\n" + "".join(f"{node},{node // 4}\n" for node in range(12)))
    (home / "more.csv").write_text("id,town hall\n" + "".join(f"{node},{node % 3 or ''}\n" for node in range(12)))
    inputs = {"graph": home / "graph.json", "compare": [home / "plan.csv"], "join": [home / "more.csv"]}
    with pytest.warns(UserWarning, match="is blank"):  # a note, which names the map's file
        run = TOWNS.sample(home / "run", **inputs, splits=["town hall"], steps=600)
        msms_jax.report(run)
    for path in (path for path in run.path.rglob("*") if path.is_file()):
        members = zipfile.ZipFile(path) if path.suffix == ".npz" else None
        content = b"".join(map(members.read, members.namelist())) if members else path.read_bytes()
        assert not any(tmp_path.name.encode(encoding) in content for encoding in ("utf-8", "utf-32-le")), path
    for key, name in (("input_sha256", "graph.json"), ("plan_sha256", "plan.csv")):
        assert run.record[key][name] == hashlib.sha256((home / name).read_bytes()).hexdigest()
    assert {"msms-jax", "jax", "python"} <= run.record["versions"].keys()
    moved = run.path.rename(tmp_path / "handed on")
    shutil.rmtree(home)
    with pytest.warns(UserWarning, match="is blank"):
        longer = msms_jax.resume(moved, 600, **QUIET)
    assert (longer.plans() == TOWNS.sample(tmp_path / "again", steps=1200).plans()).all()
