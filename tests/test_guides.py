"""Each guide's commands and Python, as they are written, on the made-up state. The tutorial's are in exporting/."""

import re
import runpy
import shlex
from pathlib import Path

import pytest

import msms_jax
from msms_jax import cli

from support.paths import DOCS, ROOT

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "error::RuntimeWarning")


def has_mixed(folder):
    return msms_jax.diagnose(msms_jax.load(folder)).mixed


def county_weight(folder):
    return msms_jax.load(folder).config["crossing"]["county"]


def is_held(folder, name):
    means = msms_jax.load(folder).to_xarray()[name].mean(["chain", "draw"])
    return abs(means / means[0] - 1).max() <= 0.03


def exist(*paths):
    return all(Path(path).exists() for path in paths)


# What each guide promises, given the names that its Python left and all that it printed.
PROMISES = {
    "input": lambda names, printed: "144 nodes" in printed and "'enacted.csv' is legal" in printed,
    "target": lambda names, printed: printed.count("No problem found") == 6 and has_mixed("runs/alike"),
    "gpus": lambda names, printed: "No problem found" in printed,
    "houses": lambda names, printed: has_mixed("runs/house") and 0.001 < county_weight("runs/like") < 4,
    "mixing": lambda names, printed: names["verdict"].mixed,
    "sweeps": lambda names, printed: (
        names["sweep"].mean("cut_edges", 0.15).value > names["at_zero"].mean() and is_held("runs/held", "cut_edges")
    ),
    "rates": lambda names, printed: (
        names["times"][0.5][1] > 2 * names["times"][0.05][1]
        and abs(names["sampled_time"] - names["exact_time"]) < 4 * names["sampled_time"].error < names["exact_time"]
    ),
    "counting": lambda names, printed: "legal plans (95% interval" in printed and 0 < names["found"].error <= 0.05,
    "outliers": lambda names, printed: len(names["test"].values["seats_PRES20"]) == 200 and exist("runs/enacted"),
    "search": lambda names, printed: names["found"].best_value >= 1 and exist("runs/most/best.csv"),
    "reports": lambda names, printed: exist("runs/state/report.html", "runs/state/export/districts.csv"),
    "jax": lambda names, printed: names["states"].assignment.shape == (64, 144) and names["info"].changed.any(),
}


def test_every_guide_is_followed():
    assert set(PROMISES) == {path.stem for path in (DOCS / "guides").glob("*.md")}


def test_the_guides_can_all_be_followed_in_one_folder():
    texts = (path.read_text() for path in (DOCS / "guides").glob("*.md"))
    blocks = (block for text in texts for block in re.findall(r"(?ms)^```sh\n(.*?)^```", text))
    folders = [folder for block in blocks for folder in re.findall(r"--out (\S+)", block)]
    assert len(set(folders)) == len(folders) > 5


@pytest.mark.slow
@pytest.mark.parametrize("guide", PROMISES)
def test_a_guide_works_as_written(guide, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    for module in (cli.sampling, cli.outliers, cli.searching, cli.counting):
        monkeypatch.setattr(module, "start_quickly", lambda: None)  # which changes the whole process
    runpy.run_path(ROOT / "examples" / "made_up_state.py", run_name="__main__")
    names = {}
    for language, block in re.findall(r"(?ms)^```(\w*)\n(.*?)^```", (DOCS / "guides" / f"{guide}.md").read_text()):
        if language == "python":
            exec(block, names)
        elif language == "sh":
            for line in block.replace("\\\n", "").splitlines():
                program, *words = shlex.split(line, comments=True)
                assert program == "msms-jax"
                assert not cli.commands(words, standalone_mode=False)
    printed = capsys.readouterr().out
    assert PROMISES[guide](names, printed), printed
