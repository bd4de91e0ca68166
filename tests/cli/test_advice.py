"""A command that cannot go on advises what applies to that command."""

import errno
import os
import sys

import numpy as np
import psutil
import pytest

import msms_jax
from msms_jax import InputError, cli
from msms_jax.cli import endings
from msms_jax.exporting import formats

from support.small_maps import TOWNS


@pytest.mark.parametrize(
    ("command", "advice", "can_resume"),
    [("sample", "Lower --chains", True), ("outlier", "Lower --spokes", False), ("check", "Use a machine", False)],
)
def test_out_of_memory_and_ctrl_c(monkeypatch, capsys, command, advice, can_resume):
    def exhausted(**_):
        raise MemoryError

    monkeypatch.setattr(cli.commands.commands[command], "callback", exhausted)
    monkeypatch.setattr(sys, "argv", ["msms-jax", command])
    monkeypatch.setattr(endings, "running", "")
    for owner, name in ((cli.interrupts, "watch"), (cli.gc, "set_threshold"), (cli.atexit, "register")):
        monkeypatch.setattr(owner, name, lambda *_: None)
    with pytest.raises(SystemExit):
        cli.main()
    said = capsys.readouterr().err
    assert f"out of memory. {advice}" in said
    assert ("msms-jax resume" in said) == ("msms-jax resume" in endings.what_is_kept()) == can_resume
    assert ("Nothing was kept" in endings.what_is_kept()) == (command == "outlier")


def test_too_many_spokes(monkeypatch):
    memory = psutil.virtual_memory()._replace(available=10**8)
    monkeypatch.setattr(psutil, "virtual_memory", lambda: memory)
    with pytest.raises(InputError, match=r"16,777,216 spokes need .* Lower --spokes to about"):
        msms_jax.outlier(**TOWNS.settings, compare="county", spokes=2**24)


def test_a_ben_file_that_cannot_grow(tmp_path, monkeypatch):
    resource = pytest.importorskip("resource")
    plans = np.random.default_rng(0).integers(9, size=(200, 500))
    monkeypatch.setattr(formats, "_blocks", lambda *_: [formats._Block({}, plans)])
    usual = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (1000, usual[1]))
    try:
        with pytest.raises(OSError, match=os.strerror(errno.EFBIG)):
            formats._write_ben(None, None, tmp_path / "plans.ben")
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, usual)
