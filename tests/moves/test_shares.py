"""Which moves a run makes."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import msms_jax
from msms_jax.engine.scheduling import shares_for
from msms_jax.maps.synthetic import grid
from msms_jax.moves.registry import REST, SETTINGS
from msms_jax.problem.posing import pose
from msms_jax.problem.reading import read_target_map
from msms_jax.settings.config import resolve

from support.small_maps import TOWNS

STATE = {"graph": grid(32, (4,)), "population": "population", "levels": "level1", "districts": 4, "tolerance": 0.1}


def model_of(settings):
    return pose(settings, read_target_map(settings)).model


@pytest.mark.parametrize(
    ("settings", "shares"),
    [
        ({}, {"recut": 0.95}),
        ({"gamma": 0.2}, {"recut": 0.95}),
        ({"gamma": [0, 1]}, {"detour": 0.02, "recut": 0.931}),
        ({"gamma": [0, 1], "detours": 0.02}, {"detour": 0.02, "recut": 0.931}),
        ({"gamma": [0, 1], "cycle_walks": 0}, {"detour": 0.02, "recut": 0.931}),
        ({"gamma": [0, 1], "flips": 0.78}, {"flip": 0.78, "detour": 0.02, "recut": 0.19}),
        ({"gamma": [0, 1], "flips": 1}, {"flip": 1}),
        ({"gamma": 1, "flips": 0}, {"detour": 0.02}),
        ({"gamma": 0.5, "flips": 0.3}, {"flip": 0.3, "detour": 0.02}),
        ({"gamma": 0.5, "detours": 0}, {}),
        ({"gamma": 0.5, "recuts": 1}, {"recut": 1}),
        ({"gamma": 0.5, "hierarchy": "dynamic"}, {"regroup": 0.5}),
        ({"cut_choice": "uniform"}, {}),
        ({"links": 3}, {}),
        ({"graph": grid(12, (4,)), "link_gamma": 1}, {}),
        ({"graph": grid(16, (4,))}, {}),
        ({"graph": grid(16, (4,)), "link_gamma": 1}, {"cycle_walk": 0.1}),
        ({"levels": []}, {"cycle_walk": 0.1}),
        ({"levels": [], "pair_choice": "uniform"}, {}),
        ({"levels": [], "gamma": [0, 0.1]}, {"cycle_walk": 0.1}),
        ({"levels": [], "gamma": 1}, {"cycle_walk": 0.013139, "detour": 0.373723}),
        ({"levels": [], "gamma": [0, 1]}, {"cycle_walk": 0.2, "detour": 0.373723}),
        ({"levels": [], "gamma": 1, "pair_choice": "uniform"}, {"detour": 0.02}),
        ({"levels": [], "districts": 40, "gamma": 0.5}, {"cycle_walk": 0.047872}),
        ({"districts": 40, "gamma": 0.5}, {"cycle_walk": 0.047872, "detour": 0.005}),
        ({"districts": 40, "link_gamma": 1}, {"cycle_walk": 0.025}),
        ({"gamma": 1, "share_several_units": True}, {"detour": 0.02, "cycle_walk": 0.00625}),
        ({"links": 3, "share_several_units": True}, {"cycle_walk": 0.00625}),
    ],
    ids=lambda value: ",".join(value),
)
def test_the_shares_in_force(settings, shares):
    settings = resolve(None, STATE | settings)
    found = shares_for(model_of(settings), settings)
    assert {name: share for name, share in found.items() if share and name != REST} == shares
    assert sum(found.values()) == pytest.approx(1)


@pytest.fixture(scope="module")
def models():
    return [model_of(resolve(None, STATE | more)) for more in ({}, {"levels": []}, {"districts": 40})]


@given(
    st.integers(0, 2),
    st.sampled_from([0, 0.5, [0, 1]]),
    st.dictionaries(st.sampled_from(["flips", "cycle_walks", "detours"]), st.floats(0, 0.33)),
    st.sets(st.sampled_from(list(SETTINGS))),
)
def test_stating_a_default_changes_no_share(models, model, gamma, chosen, restated):
    shares = shares_for(models[model], resolve(None, STATE | chosen | {"gamma": gamma}))
    again = chosen | {SETTINGS[name]: shares[name] for name in restated}
    assert shares_for(models[model], resolve(None, STATE | again | {"gamma": gamma})) == shares


@pytest.mark.slow
def test_stating_the_printed_shares_changes_no_draw(tmp_path):
    settings = TOWNS.settings | {"gamma": 0.5, "chains": 2, "warmup": 100, "steps": 400, "progress": False, "cores": 1}
    first = msms_jax.sample(**settings, out=tmp_path / "first")
    stated = {key: first.record["shares"][name] for name, key in SETTINGS.items()}
    assert stated["detours"] == 0.02
    np.testing.assert_array_equal(msms_jax.sample(**settings, **stated, out=tmp_path / "second").plans(), first.plans())


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"flips": 0.6, "detours": 0.6}, "--flips, --detours are shares"),
        ({"links": 3, "redraw_links": False, "share_several_units": True}, "can never come to share several"),
        ({"regroups": 0.5}, "--regroups needs --hierarchy dynamic"),
        ({"hierarchy": "dynamic", "flips": 1}, "Leave some to --regroups"),
        ({"hierarchy": "dynamic", "regroups": 0}, "Leave some to --regroups"),
    ],
)
def test_shares_that_cannot_be_kept_are_refused(settings, message):
    with pytest.raises(msms_jax.InputError, match=message):
        msms_jax.check(**STATE | settings)
