"""A diagnosis as tables: a row for each statistic, or for each rung."""

import numpy as np

from msms_jax.diagnostics.convergence import Diagnosis, RungDiagnosis
from msms_jax.diagnostics.holding import holding_of
from msms_jax.results.run import Run


def number(value: float, spec: str) -> str:
    return "-" if np.isnan(value) else format(value, spec)


def aligned(rows: list[list[str]]) -> list[str]:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return ["  ".join(map(str.rjust, row, widths)) for row in rows]


def weight_rows(run: Run) -> list[list[str]]:
    """A header and a row for each rung, if weights differ among them. Held terms have their means too."""
    found, varied = holding_of(run), np.flatnonzero(np.ptp(run.weights, axis=0))
    columns = [["gamma", *(f"{gamma:.4f}" for gamma in run.gammas)]]
    for place in sorted({*varied, *run.config["hold"]}):
        columns.append(
            [f"weight of {run.config['scores'][place]['term']}", *(f"{w:.4g}" for w in run.weights[:, place])]
        )
        if found and place in run.config["hold"]:
            mean, gap, error = (own[:, run.config["hold"].index(place)] for own in (found.mean, found.gap, found.error))
            size, form = (abs(mean[0]), ".1%") if mean[0] else (1, ".2g")
            gaps = [f"{own / size:+{form}} ± {doubt / size:{form}}" for own, doubt in zip(gap, error, strict=True)]
            columns += [["its mean", *(f"{own:.4g}" for own in mean)], ["from the first", "-", *gaps[1:]]]
    return list(map(list, zip(*columns, strict=True))) if len(columns) > 1 else []


def estimate_rows(rung: RungDiagnosis) -> list[list[str]]:
    """A header and a row for each statistic."""
    rows = [["Statistic", "Mean", "Error", "R-hat", "Limit", "ESS", "On its own"]]
    for name, found in rung.estimates.items():
        figures = (found.mean, found.error, found.rhat, found.rhat_limit, found.ess)
        outcome = "constant" if found.constant else "passed" if found.passed else "failed"
        rows.append([name, *map(number, figures, (".6g", ".2g", ".3f", ".3f", ",.0f")), outcome])
    return rows


def statistics_table(run: Run, rung: RungDiagnosis) -> list[str]:
    rows = [["statistic", "mean", "error", "R-hat", "limit", "ESS", "proposals/ESS", "ESS/CPU-s"]]
    for row, found in zip(estimate_rows(rung)[1:], rung.estimates.values(), strict=True):
        rates = (
            number(run.chains * run.steps / found.ess, ",.0f"),
            number(found.ess / max(run.cpu_seconds, 1e-9), ".3g"),
        )
        rows.append([*row[:-1], *rates])
    widths = (12, 9, 8, 7, 9, 15, 11)
    return [name.ljust(20) + "".join(map(str.rjust, cells, widths)) for name, *cells in rows]


def headline_statistics(run: Run) -> list[str]:
    return ["cut_edges", *(f"seats_{election}" for election in run.config["elections"])]


def _share_changed(run: Run, rung: int) -> float:
    """Of the proposals that were counted, which in warm-up are not among the run's `steps`."""
    counted = sum(sum(own.values()) for own in run.outcomes(rung=rung).values())
    return run.plan_changes(rung=rung).sum() / counted if counted else np.nan


def ladder_rows(run: Run, diagnosis: Diagnosis) -> list[list[str]]:
    """A header and a row for each rung. Rungs that have not mixed show no means."""
    names = headline_statistics(run)
    rows = [["gamma", "swap up", "changed", "worst R-hat", "limit", "least ESS", *names, "verdict"]]
    for position, rung in enumerate(diagnosis.rungs):
        found = [each for each in rung.estimates.values() if not np.isnan(each.rhat)]
        worst = max(found, key=lambda each: (each.rhat**2 - 1) / max(each.rhat_limit**2 - 1, 1e-12), default=None)
        rows.append(
            [
                f"{rung.gamma:.4f}" + (f" (beta {rung.beta:.3g})" if np.ptp(run.betas) else ""),
                number(np.append(run.swap_rates, np.nan)[position], ".2f"),
                number(_share_changed(run, position), ".2%"),
                *(number(value, ".3f") for value in ((worst.rhat, worst.rhat_limit) if worst else (np.nan, np.nan))),
                number(min((each.ess for each in found), default=np.nan), ",.0f"),
                *(f"{rung.estimates[name].mean:.2f}" if rung.mixed else "-" for name in names),
                "ok" if rung.mixed else "NOT MIXED",
            ]
        )
    return rows
