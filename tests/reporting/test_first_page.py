"""What a reader with no training is told, on made-up runs."""

import re

import numpy as np
import pandas as pd
import pytest

import msms_jax
from msms_jax.statistics.measures import DEVIATION
from msms_jax.store.durable import write_arrays
from msms_jax.store.folder import CHECKPOINT, read_checkpoint

from support.made_runs import autoregressive, stored, stripes
from support.reports import NODES, SQUARE, VOTE, made, sizes_from, square, words

pytestmark = [pytest.mark.usefixtures("unillustrated"), pytest.mark.filterwarnings("ignore::UserWarning")]

OURS = re.compile(
    r"--[a-z]|[\u0370-\u03ff]|\w_\w|R-hat|\bESS\b|\b(gamma|beta|tau|level|unit|chain|rung|ladder|node|target|constraint"
    r"|(un)?mix(ed|ing)|spanning|tree|forest|link|hierarch(y|ical)|warm-up|proposal|replica|msms)s?\b",
    re.I,
)
COUNTIES = square(county=NODES // 12, town=NODES // 6, ward=NODES // 2)
HALVES, LOPSIDED, RAGGED = stripes(6, np.array(18)), stripes(6, np.array(31)), NODES % 2
APART = sizes_from(9, 12) + 4 * np.arange(4)[:, None, None]
LIKE = {
    "plan": "enacted.csv",
    "chosen": {"districts": 2, "tolerance": 0.9, "gamma": 0.31, "crossing": {"county": 0.12}},
}


def taking(run, seconds):
    write_arrays(run.path / CHECKPOINT, read_checkpoint(run.path) | {"seconds": np.full(2, float(seconds))})
    return msms_jax.load(run.path)


def first_pages(run, **options):
    return words(run, **options).partition(" Maps ")[0]


def part_mixed_ladder():
    sizes = sizes_from(9, 28, rungs=3)
    sizes[0, :, 2] = 9
    return sizes


LEVELS = {"levels": ["county", "town"], "max_split_units": 1, "max_districts_per_unit": 2}
KINDS = {
    "mixed": (
        sizes_from(9, 28),
        {"groups": {"Red": ("red", "people")}, "effective": "Red", "primary": "efficiency_gap"},
    ),
    "unmixed": (APART, LEVELS),
    "one chain": (sizes_from(9, 28)[:1], {}),
    "no question": (sizes_from(9, 28), {"elections": {}, "links": 1}),
    "ladder": (sizes_from(9, 28, rungs=3), {}),
    "ladder mixed in part": (part_mixed_ladder(), {"scores": "pieces=0.2,column=town"}),
    "levels": (sizes_from(9, 28), LEVELS | {"links": "split", "subdivide": "ward", "levels": ["county"]}),
    "two levels": (sizes_from(9, 28), LEVELS),
    "built": (sizes_from(9, 28), {"hierarchy": "built"}),
    "dynamic": (sizes_from(9, 28), {"hierarchy": "dynamic"}),
    "scores": (
        sizes_from(9, 28),
        {
            "scores": ["split_units=2,column=county", {"term": "plan_distance", "plan": HALVES}],
            "crossing": {"town": 0.2},
        },
    ),
    "limits": (sizes_from(9, 28), {"limits": ["cut_edges,max=7"], "keep_together": "ward", "tolerance": 0.5}),
}


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.slow
def test_no_flag_greek_letter_or_term_of_ours_comes_before_the_appendix(tmp_path, edited, kind):
    sizes, settings = KINDS[kind]
    run = made(tmp_path / "run", sizes, COUNTIES, **settings)
    notes = ["Caution: Two nodes overlap. Mend them with --add-edges.", "Caution: Its spanning trees are slow."]
    run = edited(run, {"constraints": ["<legal>"]}, like=LIKE, notes=notes)
    plans = {"compare": [HALVES, LOPSIDED, RAGGED]}
    for options in ({}, plans, plans | {"beside": made(tmp_path / "other", sizes_from(20, 34), COUNTIES)}):
        plain, _, appendix = words(run, **options).partition("Technical appendix")
        assert not [plain[max(found.start() - 40, 0) : found.end()] for found in OURS.finditer(plain)]
        assert "Two areas overlap. The appendix has a technical caution" in plain
        assert all(text in appendix for text in ("link_gamma", "R-hat", "Mend them with --add-edges."))


def test_broken_rules_are_plain_on_the_first_page_and_exact_in_the_appendix(tmp_path):
    run = made(tmp_path, sizes_from(9, 28), COUNTIES, levels="county", max_split_units=1, limits="cut_edges,max=5")
    plain, _, appendix = words(run, compare=[NODES % 6 // 3]).partition("Technical appendix")
    assert "it splits 3 counties, where the most allowed is 1; districts '0' and '1' share both county" in plain
    assert "it is beyond a limit that the rules set." in plain
    assert "Inside each county, a district is in one piece. Two districts share at most one county." in plain
    assert "it splits 3 units, above --max-split-units 1" in appendix


def test_regions_and_a_likeness_are_stated(tmp_path, edited):
    run = edited(made(tmp_path, sizes_from(9, 28), COUNTIES), {"within": "county"}, like=LIKE)
    plain, _, appendix = words(run).partition("Technical appendix")
    assert "No district crosses from one region of county to another." in plain
    assert "sampled plans resemble enacted in shape, splits and balance, without looking at votes or groups." in plain
    assert "it chose: --districts 2 --tolerance 0.9 --gamma 0.31 --crossing county=0.12" in appendix
    assert not OURS.search(plain)
    assert "resemble enacted in balance, without" in words(edited(run, like=LIKE | {"chosen": {"tolerance": 0.9}}))


@pytest.fixture(scope="module")
def dealt(tmp_path_factory):
    """Red has half of the votes, most of them in the first 12 nodes. The sampled plans deal the nodes at random."""
    rng = np.random.default_rng(3)
    red = np.where(NODES < 12, 80, 35) + rng.integers(-3, 4, 36)
    plans = rng.permuted(np.tile(np.arange(36, dtype=np.int8) % 6, (4, 300, 1, 1)), axis=-1)
    map_ = square(red=red, blue=100 - red)
    return stored(tmp_path_factory.mktemp("dealt"), map_, plans, rng.integers(9, size=(4, 300, 1)))


PACKED = np.array(list("FEDCBA"))[NODES // 6]  # red wins F and E by a landslide, and loses the rest


@pytest.mark.parametrize(("parties", "sign"), [(("red", "blue"), -1), (("blue", "red"), 1)])
def test_packing_red_favours_blue_on_every_measure_whichever_party_is_first(dealt, parties, sign):
    text = words(dealt, compare=[PACKED], elections={"vote": parties})
    plan, *_ = pd.read_csv(dealt.path / "report.figures" / "measures.csv").to_dict("records")
    signed = ("Efficiency gap", "Mean-median", "Partisan bias", "Declination")
    assert [np.sign(plan[f"{label} (vote)"]) for label in signed] == [sign] * 4
    assert plan["Seats (vote)"] == 3 + sign
    assert f"a value above zero favours {parties[0]}, and one below zero favours {parties[1]}." in text
    assert re.search(r"Unusually favourable to blue: [^.]*mean-median", text)
    assert "favourable to red" not in text


def test_an_unusual_rank_names_the_plans_own_district(dealt):
    text = words(dealt, compare=[PACKED], elections=VOTE)
    shares = pd.Series(dealt.map.columns["red"].to_numpy()).groupby(PACKED).mean().sort_values()
    assert f"unusually high in districts {shares.index[4]} and {shares.index[5]} (ranks 5 and 6 of 6" in text
    assert f"{shares.iloc[5]:.1f}% in district {shares.index[5]}, high" in text


def test_each_measure_is_defined_once_where_it_first_appears(tmp_path):
    run = made(tmp_path, sizes_from(9, 28), COUNTIES, groups={"Red": ("red", "people")}, splits="county")
    page = msms_jax.report(run, compare=[LOPSIDED]).read_text().partition("<body>")[2]
    meanings = {
        "outlier": "An outlier is",
        "index": "The index is one",
        "efficiency gap": "The efficiency gap is",
        "mean-median": "The mean-median difference is",
        "partisan bias": "Partisan bias is",
        "declination": "Declination compares",
        "cut edges": "Cut edges are",
        "pieces of": "makes one piece",
        "population deviation": "The largest population deviation is",
        "majority": "A group has a majority",
        "percentile": "A percentile is",
    }
    for mention, meaning in meanings.items():
        assert page.count(meaning) == 1
        between = page[page.lower().index(mention) : page.index(meaning)]
        assert len(re.findall("</p>|</li>|</table>", between)) <= 1, mention


def test_the_first_page_shows_how_far_the_sampled_plans_resemble_the_plan(tmp_path):
    sizes = sizes_from(12, 17)
    run = made(tmp_path, sizes, COUNTIES, splits="county")
    text = first_pages(run, compare=[HALVES, NODES % 6 // 2 > 0])
    assert "resemble it in compactness and splits, but differ from it in population balance." in text
    assert (
        "Largest population deviation 0% The plan is more evenly balanced typically 22.2%; middle 95%: 11.1% to 33.3%"
        in text
    )
    assert "Split counties 3 The plan splits more places typically 1" in text
    drawn = pd.read_csv(tmp_path / "report.figures" / "measures.csv")[DEVIATION][2:]
    np.testing.assert_allclose(drawn, 1 - sizes.ravel() / 18, atol=1e-6)


def test_an_unfinished_run_says_how_long_the_rest_would_take(tmp_path):
    text = first_pages(taking(made(tmp_path, sizes_from(9, 28), steps=1200), 3600), compare=[HALVES])
    assert "has done only 25% of what was planned. At its pace so far the rest may need about 3 hours." in text
    assert "is not an outlier" in text


def test_a_run_that_has_not_mixed_says_how_long_it_may_need(tmp_path):
    def minutes(folder, time, seconds):
        paths = autoregressive(np.random.default_rng(1), np.zeros(4), 300, time)
        run = taking(made(tmp_path / folder, np.clip(18 + 3 * paths, 9, 27).astype(int)[..., None]), seconds)
        return int(re.search(r"not passed its checks.* may need about (\d+) minutes more", first_pages(run))[1])

    assert minutes("slower", 12, 600) > minutes("slow", 8, 600) == pytest.approx(2 * minutes("fast", 8, 300), abs=1)


def test_a_trapped_run_is_promised_no_end(tmp_path):
    assert "More time is unlikely to mend this." in first_pages(made(tmp_path, APART, SQUARE))
