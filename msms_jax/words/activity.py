"""What a run's chains did, in words: their moves, their swaps and how fast their plans changed."""

import shlex
from collections.abc import Mapping
from typing import Any

import numpy as np

from msms_jax.diagnostics.mixing import Mixing
from msms_jax.diagnostics.reading import outcome_shares
from msms_jax.results.run import Run
from msms_jax.tempering.tuning import suggested_rungs
from msms_jax.words.tables import number


def describe_like(like: Mapping[str, Any]) -> str:
    chosen = like["chosen"]
    flags = [f"--{key} {value:g}" for key, value in chosen.items() if key != "crossing"]
    flags += [
        f"--crossing {shlex.quote(f'{column}={weight:g}')}" for column, weight in chosen.get("crossing", {}).items()
    ]
    return f"To resemble {like['plan']!r}, it chose: {' '.join(flags) or 'nothing, as all was given'}"


def describe_shares(run: Run) -> list[str]:
    shares = [f"{move} {100 * share:.3g}%" for move, share in run.record["shares"].items() if share]
    return [f"Shares of the steps: {', '.join(shares)}."] if shares else []


def describe_ladder(run: Run) -> str:
    rejection, trips = 1 - run.swap_rates, run.round_trips
    remark = f" {(trips == 0).sum()} of {run.chains} ladders made none, so tempering did not help them." * (0 in trips)
    if run.config["even_work"]:
        remark = " With --even-work these count replicas, whose plans change places with their rungs' walkers."
    return (
        f"Swap rates {run.swap_rates.min():.2f} to {run.swap_rates.max():.2f}. Communication barrier "
        f"{rejection.sum():.1f}, which suggests {suggested_rungs(rejection)} rungs. "
        f"Round trips: {trips.sum():,}.{remark}"
    )


def describe_moves(run: Run, rung: int) -> list[str]:
    lines, work = [], run.work(rung=rung)
    for kind, shares in outcome_shares(run, rung).items():
        changed, same = shares.pop("changed", 0), shares.pop("same_plan", 0)
        causes = ", ".join(f"{cause.replace('_', ' ')} {share:.1%}" for cause, share in shares.items())
        lines.append(f"{kind}: accepted {changed + same:.1%}, plan changed {changed:.2%}. Stays: {causes or 'none'}.")
        if own := work.get(kind):
            share = own["work"] / sum(each["work"] for each in work.values())
            lines[-1] += f" Elementary moves: {own['tried']:,} tried, {own['accepted']:,} accepted. Work: {share:.1%}."
    return lines


def describe_detours(run: Run) -> list[str]:
    turns, outside = np.sum([run.detour_turns(rung=rung) for rung in range(len(run.gammas))], axis=0)
    if not turns:
        return []
    return [f"Detours made {turns:,} moves, and spent {outside / turns:.1%} of them on illegal plans. None is stored."]


def describe_rates(run: Run) -> list[str]:
    if run.draws < 4:
        return []
    mixing, lines = Mixing(run), []
    for name in run.config["elections"] if run.chains > 1 else ():
        seats, shares = mixing.seat_variation(name), mixing.share_variation(name)
        lines.append(
            f"{name}: largest total variation between chains {seats.values[-1]:.1%} in seats (order "
            f"{number(seats.order(), '.2f')}), "
            f"{shares.values[-1]:.1%} in vote shares (order {number(shares.order(), '.2f')})."
        )
    if run.chains >= 2 * run.record["distinct_starts"]:
        distance = mixing.variation_from_start("cut_edges").values[-1]
        lines.append(f"Cut edges across chains from one start: total variation {distance:.1%} at the end.")
    survival = mixing.district_survival()
    gone = survival.proposals[survival.values <= 0.5]
    lines.append(
        f"Half of the districts change within {gone[0]:,} proposals."
        if len(gone)
        else f"{survival.values[-1]:.0%} of the districts never changed."
    )
    return lines
