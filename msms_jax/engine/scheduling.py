"""From a run's settings to the moves that it makes."""

from collections.abc import Sequence

from msms_jax.errors import InputError
from msms_jax.measure.model import Model
from msms_jax.moves.base import Situation
from msms_jax.moves.own import OwnMove
from msms_jax.moves.registry import SETTINGS, move_named
from msms_jax.moves.schedule import Schedule
from msms_jax.moves.shares import shares_in_force, unmet_need
from msms_jax.problem.crossing import require_walkable
from msms_jax.problem.functions import frozen_proposal
from msms_jax.settings.sampling import Settings

_MOSTLY = 0.1  # of the steps, and so nearly all of the time


def shares_for(model: Model, settings: Settings, gammas: Sequence[float] = ()) -> dict[str, float]:
    """Refuses a share that this target cannot take. `gammas` replace those of the settings."""
    run = Situation(
        model,
        gammas or settings.gamma,
        settings.redraw_links,
        settings.pair_choice,
        settings.cut_choice,
        settings.link_gamma,
    )
    require_walkable(settings.crossing, model.edges.ease)
    if settings.moves and (need := unmet_need(OwnMove, run)):
        raise InputError(f"`moves` needs {need}. Remove one of the two.")
    return shares_in_force(run, settings.stated_shares)


def with_shares(model: Model, settings: Settings) -> Settings:
    """With every move's share stated."""
    shares = shares_for(model, settings)
    return settings.model_copy(update={key: shares[name] for name, key in SETTINGS.items()})


def schedule_for(
    model: Model, settings: Settings, is_reversible: bool = False, gammas: Sequence[float] = ()
) -> Schedule:
    return Schedule.of(
        model,
        shares_for(model, settings, gammas),
        redraws_links=model.keeps_links and settings.redraw_links,
        gammas=gammas or settings.gamma,
        proposals={name: frozen_proposal(move.propose, model.map_nodes) for name, move in settings.own_moves.items()},
        is_reversible=is_reversible,
        has_even_work=settings.even_work,
    )


def has_mostly_long_steps(model: Model, settings: Settings, gammas: Sequence[float] = ()) -> bool:
    shares = shares_for(model, settings, gammas)
    return sum(shares[name] for name in SETTINGS if move_named(name).has_long_steps) >= _MOSTLY
