"""The settings of `msms-jax demo`."""

from typing import Any

from msms_jax.maps.synthetic import synthetic_state


def demo_settings(tempered: bool) -> dict[str, Any]:
    settings = {
        "graph": synthetic_state(),
        "population": "population",
        "levels": ["county"],
        "districts": 7,
        "tolerance": 0.02,
        "max_split_units": 7,
        "link_gamma": 1,
        "elections": {"synthetic": ("party_a", "party_b")},
        "compare": ["stripes"],
        "chains": 4,
        "warmup": 5_000,
        "steps": 100_000,
        "thin": 100,
    }
    return settings | ({"gamma": [0, 0.1], "rungs": 4, "warmup": 10_000} if tempered else {})
