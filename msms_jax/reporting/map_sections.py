"""The report's maps."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from msms_jax.exporting.single import own_key
from msms_jax.maps.plans import Plan
from msms_jax.phrases import sentence_case
from msms_jax.reporting.cartography import Cartographer, colour_scale
from msms_jax.reporting.description import share_title
from msms_jax.reporting.ensemble import LOCAL, Ensemble
from msms_jax.reporting.parts import MANY_DISTRICTS, Drawn, Section
from msms_jax.results.numbering import Numbering, plain_labels

_SAMPLED_MAPS = 3
NO_MAP = "The map has no polygons, and no columns lon and lat or x and y, so it cannot be drawn."


def add_plan(section: Section, cartographer: Cartographer, name: str, plan: Plan, enlarges: bool = True) -> None:
    numbers = pd.DataFrame({"node": own_key(cartographer.map).ids, "district": np.array(plan.labels)[plan.districts]})
    figure, *enlarged = cartographer.plan_with_cities(plan.districts, plan.labels, enlarges)
    section.add(f"map {name}", plan.name, Drawn(figure, numbers))
    for cities in enlarged:
        section.add(f"map {name} enlarged", f"{plan.name}: the boxed areas, enlarged", Drawn(cities, numbers))


def _plan_maps(ensembles: Sequence[Ensemble], cartographer: Cartographer) -> Section:
    ensemble = ensembles[0]
    run, compared, names = ensemble.run, ensemble.compared, ensemble.names
    numbering = ensemble.numbering or (Numbering.of(run, compared[0].plan) if compared else None)
    labels = numbering.like.labels if numbering else plain_labels(run)
    notes = {
        "Heavy lines are the borders of districts.": True,
        f"Light lines are those of {names.places(''.join(run.config['levels'][:1]))}.": run.config["levels"],
        f"Sampled districts are numbered to match {numbering and names.plan(numbering.like.name)}.": numbering,
        "A district too small for its number has none.": run.districts > MANY_DISTRICTS,
        "The map has no polygons, so each small area is drawn as the ground nearest to its centre.": run.map.outlines
        is None,
    }
    section = Section("Maps", [" ".join(note for note, applies in notes.items() if applies)])
    for each, name in zip(compared, ensemble.plan_names, strict=True):
        # Colours match across the plans, and the numbers are the plan's own, as in its table.
        order = numbering.districts(each.plan.districts) if numbering else np.arange(run.districts)
        own = Plan(name, Numbering.renumbered(each.plan.districts, order), [each.plan.labels[n] for n in order])
        add_plan(section, cartographer, each.title, own)
    count = _SAMPLED_MAPS + 1 - len(compared) % 2 if len(ensembles) == 1 else 2
    for source in ensembles:
        sampled, chains = Section(""), slice(1 if run.districts > MANY_DISTRICTS else count)
        for chain, (plan,) in enumerate(source.run.plans(rung=source.rung, chains=chains, draws=slice(-1, None))):
            numbered = numbering.renumbered(plan, numbering.districts(plan)) if numbering else plan
            drawn = Plan(f"A sampled plan, the last of sequence {chain + 1}", numbered, labels)
            add_plan(sampled, cartographer, f"chain {chain}", drawn, enlarges=not compared)
        section.pictures += source.own(sampled).pictures
    return section


def _share_maps(ensemble: Ensemble, cartographer: Cartographer) -> Section:
    what = (
        "Each place lies in some district of every plan. Its typical share is that district's share, averaged over the "
        "sampled plans. A compared plan departs from it where it packs or spreads people more than they do."
    )
    section, ids = Section("Where the districts differ", [what], is_result=True), own_key(ensemble.run.map).ids
    for topic, typical in ensemble.typical.items():
        share, is_contested = share_title(ensemble, topic), np.nanmin(typical) < 0.5 < np.nanmax(typical)
        if not ensemble.is_settled(topic.key(LOCAL)):
            section.cautions.append(f"The {share} has not settled in some places, so its maps are rough.")
        is_party = is_contested and topic.kind != "group"
        scale = colour_scale(100 * typical, "PuOr", 50) if is_party else colour_scale(100 * typical, "Purples")
        figure = cartographer.shaded(100 * typical, scale, f"{sentence_case(share)} (%)")
        numbers = pd.DataFrame({"node": ids, "typical_share": typical})
        section.add(
            f"map typical share {topic.name}", f"The {share} that is typical of each place", Drawn(figure, numbers)
        )
        if ensemble.compared:
            districts = np.array([each.plan.districts for each in ensemble.compared])
            by_node = np.take_along_axis(ensemble.marked_shares[topic], districts, -1)
            changes = 100 * (by_node - typical[None])
            scale = colour_scale(changes, "BrBG", 0)
            for each, change, own in zip(ensemble.compared, changes, by_node, strict=True):
                figure = cartographer.shaded(change, scale, "Points above the typical share", each.plan.districts)
                drawn = Drawn(figure, numbers.assign(plan_share=own, points_above=change))
                name = f"map {each.title} against typical share {topic.name}"
                section.add(name, f"{each.name} against what is typical: the {share}", drawn)
    return section


def map_sections(ensembles: Sequence[Ensemble]) -> list[Section]:
    run = ensembles[0].run
    if (cartographer := Cartographer.with_top_level(run.map, run.config["levels"], run.districts)) is None:
        return [Section("Maps", [NO_MAP])]
    shares = [each.own(_share_maps(each, cartographer)) for each in ensembles if each.typical]
    return [_plan_maps(ensembles, cartographer), *shares]
