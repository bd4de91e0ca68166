import json

import pytest

import msms_jax
from msms_jax.reporting.parts import Section


@pytest.fixture
def unillustrated(monkeypatch):
    """Saving the figures takes most of a report's time."""
    monkeypatch.setattr(Section, "add", lambda *_: None)


@pytest.fixture
def edited():
    """Gives a run again, with other entries in its record and its settings."""

    def edit(run, config=(), **record):
        old = json.loads((run.path / "run.json").read_text())
        (run.path / "run.json").write_text(json.dumps(old | record | {"config": old["config"] | dict(config)}))
        return msms_jax.load(run.path)

    return edit
