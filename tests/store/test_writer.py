"""Commands that meet other files, each other, a full disk or a kill."""

import errno
import itertools
import os
import shutil
import stat
from pathlib import Path

import numpy as np
import pytest

import msms_jax
from msms_jax import InputError
from msms_jax.exporting import formats
from msms_jax.outliers import testing
from msms_jax.outliers.result import OutlierTest
from msms_jax.reporting.parts import Section
from msms_jax.store import writer

from support.reports import made, sizes_from, stripes
from support.small_maps import TOWNS


def contents(folder):
    return {str(path.relative_to(folder)): path.is_file() and path.read_bytes() for path in folder.rglob("*")}


def write_page(home, text, figures=("a", "b"), command="report"):
    with writer.own_files(command, home, ["figures", "page"]) as staging:
        (staging / "figures").mkdir()
        for name in ("page", *(f"figures/{name}" for name in figures)):
            (staging / name).write_text(text)


def write_folder(folder):
    with writer.new_folder(folder, "record") as staging:
        for name in ("record", "values", "zeros"):
            (staging / name).write_text(name)


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    return made(tmp_path_factory.mktemp("run"), sizes_from(9, 34))


@pytest.fixture
def one_figure(monkeypatch):
    add = Section.add
    monkeypatch.setattr(Section, "add", lambda self, name, *rest: name == "map chain 0" and add(self, name, *rest))


def test_a_command_replaces_its_own_files_and_no_others(tmp_path):
    write_page(tmp_path, "first", "abc")
    figures = tmp_path / "figures"
    shutil.copy(figures / "a", figures / "copy")
    (figures / "c").write_text("edited")
    (tmp_path / "page").chmod(0o600)
    inode = figures.stat().st_ino
    write_page(tmp_path, "second", "ad")
    left = {path.name: path.read_text() for path in figures.glob("[!.]*")}
    assert left == {"a": "second", "d": "second", "c": "edited", "copy": "first"}
    assert (figures.stat().st_ino, stat.S_IMODE((tmp_path / "page").stat().st_mode)) == (inode, 0o600)
    before = contents(tmp_path)
    for options in ({"figures": "ac"}, {"figures": ["copy"]}, {"command": "search"}):
        with pytest.raises(InputError, match="already exists"):
            write_page(tmp_path, "third", **options)
        assert contents(tmp_path) == before


@pytest.mark.parametrize("target", ["page", "new folder", "empty folder"])
def test_a_failure_or_a_kill_at_any_rename_is_undone(tmp_path, monkeypatch, target):
    def write(home):
        write_page(home, "second", "bc") if target == "page" else write_folder(home / "out")

    (start := tmp_path / "start").mkdir()
    write_page(start, "first")
    if target == "empty folder":
        (start / "out").mkdir()
    write(done := shutil.copytree(start, tmp_path / "done"))
    replace = os.replace
    for allowed in itertools.count():
        home, killed, calls = shutil.copytree(start, tmp_path / f"{allowed}"), tmp_path / f"k{allowed}", []

        def failing(*paths, home=home, killed=killed, calls=calls, allowed=allowed):
            calls.append(paths)
            if len(calls) > allowed:
                shutil.copytree(home, killed)  # as a kill would leave it
                raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
            replace(*paths)

        with monkeypatch.context() as patch:
            patch.setattr(os, "replace", failing)
            try:
                write(home)
                break
            except InputError as error:
                assert "No space left" in str(error)
        assert contents(home) == contents(start)
        assert (killed / "page").read_text() == "first"
        assert not (killed / "out" / "record").exists()
        writer.require_new(killed / "out")
        write(killed)
        assert contents(killed) == contents(done)
    assert allowed >= 2
    assert not list(done.rglob("*.partial"))


def test_a_kill_after_the_last_rename_undoes_nothing(tmp_path, monkeypatch):
    (tmp_path / "out").mkdir()
    with monkeypatch.context() as patch:
        patch.setattr(writer, "_clear", lambda work: None)
        write_folder(tmp_path / "out")
    with pytest.raises(InputError, match="never overwritten"):
        write_folder(tmp_path / "out")
    assert sorted(os.listdir(tmp_path / "out")) == ["record", "values", "zeros"]


def test_sample_fills_a_folder_that_exists(tmp_path):
    (folder := tmp_path / "run").mkdir(0o700)
    inode = folder.stat().st_ino
    assert TOWNS.sample(folder, steps=60).draws == 1
    assert (folder.stat().st_ino, stat.S_IMODE(folder.stat().st_mode)) == (inode, 0o700)
    assert not list(tmp_path.rglob(".*"))


def test_of_two_exports_at_once_one_is_refused(run, tmp_path, monkeypatch):
    path, blocks = tmp_path / "x.csv", formats._blocks
    expected = msms_jax.export(run, "csv", tmp_path / "alone.csv", chain=0).read_bytes()

    def with_a_rival(*arguments):
        with pytest.raises(InputError, match=r"Another process is writing to .*x\.csv"):
            msms_jax.export(run, "csv", path, chain=1)
        return blocks(*arguments)

    monkeypatch.setattr(formats, "_blocks", with_a_rival)
    assert msms_jax.export(run, "csv", path, chain=0).read_bytes() == expected
    assert sorted(os.listdir(tmp_path)) == ["alone.csv", "x.csv"]


def test_a_file_that_appears_during_an_export_is_kept(run, tmp_path, monkeypatch):
    path, blocks = tmp_path / "x.jsonl", formats._blocks
    monkeypatch.setattr(formats, "_blocks", lambda *arguments: path.write_text("mine") and blocks(*arguments))
    with pytest.raises(InputError, match="already exists"):
        msms_jax.export(run, "atlas", path, draw=0)
    assert contents(tmp_path) == {"x.jsonl": b"mine"}


def test_of_two_outlier_tests_at_once_one_is_refused(tmp_path, monkeypatch):
    settings = TOWNS.settings | {"compare": "county", "out": tmp_path / "two"}

    def with_a_rival(*_):
        with pytest.raises(InputError, match="Another process"):
            msms_jax.outlier(**settings)
        return OutlierTest("first", 1, {}, {}, np.zeros(1), np.zeros(1), [], {})

    monkeypatch.setattr(testing, "_tested", with_a_rival)
    test = msms_jax.outlier(**settings)
    assert sorted(contents(tmp_path)) == ["two", "two/outlier.json", "two/outlier.npz"]
    with pytest.raises(InputError, match="already exists"):
        test.save(tmp_path / "two")


def test_a_report_spares_the_users_files(run, tmp_path, one_figure):
    (figures := tmp_path / "mine.figures").mkdir()
    for path in (tmp_path / "mine.csv", figures / "2020_map.png", figures / "districts.csv"):
        path.write_text("keep")
    before, stored = contents(tmp_path), contents(run.path)
    for out in (tmp_path / "mine.csv", run.path / "run.json", figures):
        with pytest.raises(InputError, match=r"already exists|names a folder"):
            msms_jax.report(run, out)
    with pytest.raises(InputError, match=r"districts\.csv already exists"):
        msms_jax.report(run, tmp_path / "mine.html", compare=[stripes(6, np.array(18))])
    assert (contents(tmp_path), contents(run.path)) == (before, stored)
    for _ in range(2):
        msms_jax.report(run, tmp_path / "mine.html")
    assert before.items() < contents(tmp_path).items()


def test_a_report_replaces_an_earlier_one_whole_or_not_at_all(run, tmp_path, one_figure, monkeypatch):
    page, figures = tmp_path / "page.html", tmp_path / "page.figures"
    msms_jax.report(run, page, compare=[stripes(6, np.array(18))])
    before, write_text = contents(tmp_path), Path.write_text

    def cut_short(path, text, **options):
        write_text(path, text[:100], **options)
        if path.suffix == ".html":
            raise OSError(errno.EFBIG, os.strerror(errno.EFBIG))

    with monkeypatch.context() as patch, pytest.raises(InputError, match=r"page\.html: File too large"):
        patch.setattr(Path, "write_text", cut_short)
        msms_jax.report(run, page)
    assert contents(tmp_path) == before
    for title, lose in enumerate([(figures / ".written").unlink, lambda: shutil.rmtree(figures), page.unlink]):
        lose()
        assert f"<title>{title}<" in msms_jax.report(run, page, title=str(title)).read_text()
        assert {path.stem for path in figures.glob("[!.]*")} == {"figures", "answers", "measures", "map_chain_0"}
