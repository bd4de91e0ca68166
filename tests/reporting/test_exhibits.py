"""The figures of a house's report, as files and in a browser."""

import html
import json
import os
import re
import shutil
import subprocess
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import msms_jax
from msms_jax.maps.synthetic import grid
from msms_jax.reporting.cartography import Cartographer

from support.made_runs import stored, stripes
from support.reports import made, sizes_from

DISTRICTS = 24
BROWSER = shutil.which("chromium") or shutil.which("chromium-browser")
# What the browser made of the page, once it has loaded.
PROBE = """<script>addEventListener("load", () => document.title = JSON.stringify({
    width: document.documentElement.scrollWidth, window: innerWidth,
    images: [...document.images].map(image => [image.naturalWidth, image.clientWidth]),
}))</script>"""


@pytest.fixture(scope="module")
def house(tmp_path_factory):
    """Each plan is a winding path through a grid, cut at random places. The compared one cuts it evenly."""
    folder, rng, (y, x) = tmp_path_factory.mktemp("house"), np.random.default_rng(0), np.divmod(np.arange(144), 12)
    along = y * 12 + np.where(y % 2, 11 - x, x)
    cuts = 6 * np.arange(1, DISTRICTS) + rng.integers(-2, 3, (4, 100, 1, DISTRICTS - 1))
    plans = (along[:, None] >= cuts[..., None, :]).sum(axis=-1).astype(np.int8)
    run = stored(folder, grid(12), plans, cuts[..., 0], elections={"vote": ("party_a", "party_b")})
    (folder / "report.figures").mkdir()
    (folder / "report.figures" / "mine.svg").touch()
    return run, msms_jax.report(run, compare=[along // 6], names={"the plan": "Enacted"})


@pytest.mark.slow
def test_each_figure_has_an_svg_and_its_numbers(house):
    run, page = house
    folder = page.with_suffix(".figures")
    names = pd.read_csv(folder / "figures.csv")["name"].tolist()
    assert {"map_enacted", "ranked_shares_vote", "seats_vote", "cut_edges"} <= set(names)
    assert len(names) == page.read_text().count("<img")
    expected = {f"{name}.{suffix}" for name in names for suffix in ("png", "svg", "csv")}
    assert {path.name for path in folder.iterdir()} - expected == {
        "figures.csv",
        "answers.csv",
        "measures.csv",
        "districts.csv",
        "mine.svg",
        ".written",
    }
    assert all(ElementTree.parse(folder / f"{name}.svg").getroot().tag.endswith("svg") for name in names)
    seats, ranks = (pd.read_csv(folder / f"{name}_vote.csv") for name in ("seats", "ranked_shares"))
    bars = seats[seats["plan"].isna()]
    assert bars["plans"].tolist() == [(run.statistic("seats_vote") == low + 0.5).sum() for low in bars["from"]]
    np.testing.assert_allclose(ranks["percentile_50"], np.median(run.statistic("shares_vote"), axis=(0, 1)), 1e-6)
    np.testing.assert_allclose(ranks["plan Enacted"], np.sort(pd.read_csv(folder / "districts.csv")["share_vote"]))


def test_python_gets_matplotlib_figures(tmp_path):
    run = made(tmp_path, sizes_from(9, 34))
    figures = msms_jax.figures(run, compare=[stripes(6, np.array(18))], names="red=the Reds")
    assert all(isinstance(figure, Figure) for figure in figures.values())
    assert figures["ranked_shares_vote"].axes[0].get_ylabel() == "Vote share of the Reds in vote"
    assert not list(tmp_path.glob("report*"))


def test_districts_too_small_for_their_numbers_are_enlarged():
    y, x = np.divmod(np.arange(100 * 100), 100)
    in_city = (abs(x - 30) <= 1) & (abs(y - 70) <= 1)
    plan = np.where(in_city, in_city.cumsum(), 0)
    state, cities = Cartographer.of(grid(100), None, is_wide=True).plan_with_cities(plan, list("0123456789"), True)
    assert [text.get_text() for text in state.axes[0].texts] == ["0", "A"]
    assert {text.get_text() for text in cities.axes[0].texts} >= set("123456789")


def browse(page, folder, *flags):
    quiet = "disable-gpu disable-quic no-first-run disable-background-networking disable-component-update disable-sync"
    as_root = ["--no-sandbox"] if hasattr(os, "geteuid") and os.geteuid() == 0 else []
    options = [
        "--headless",
        *(f"--{flag}" for flag in quiet.split()),
        f"--user-data-dir={folder / 'profile'}",
        *as_root,
    ]
    command = [BROWSER, *options, *flags, page.as_uri()]
    return subprocess.run(command, capture_output=True, text=True, timeout=200, check=True).stdout


@pytest.mark.slow
@pytest.mark.skipif(BROWSER is None, reason="needs chromium on PATH")
def test_a_browser_shows_and_prints_the_page(house, tmp_path):
    probed = tmp_path / "alone.html"  # away from its figures' folder
    probed.write_text(house[1].read_text().replace("</body>", f"{PROBE}</body>"))
    for width in (1280, 500):
        shown = browse(probed, tmp_path, f"--window-size={width},900", "--dump-dom")
        seen = json.loads(html.unescape(re.search(r"<title>(.*?)</title>", shown)[1]))
        assert seen["width"] <= seen["window"], "the page scrolls sideways"
        assert len(seen["images"]) > 8
        assert all(pixels >= shown_at > 300 for pixels, shown_at in seen["images"])
    browse(house[1], tmp_path, f"--print-to-pdf={tmp_path / 'page.pdf'}", "--no-pdf-header-footer")
    assert 4 <= len(re.findall(rb"/Type\s*/Page\b", (tmp_path / "page.pdf").read_bytes())) <= 16
