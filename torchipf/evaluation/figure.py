"""The pictures of a comparison and of a calibration. Importing this imports matplotlib."""

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.figure import Figure

from torchipf.evaluation.calibration import LAGS, LEVELS, Calibration
from torchipf.evaluation.monte_carlo import Report

_MOST_COMPONENTS = 4


def error_figure(reports: Mapping[str, Report], burn_in: int, runs: int) -> Figure:
    """Each filter's RMSE over time with a band of ±σ over the runs, and beside it its total."""
    figure = Figure(figsize=(11, max(4.2, 0.3 * len(reports))), layout="constrained")
    curves, totals = figure.subplots(1, 2, width_ratios=(5, 2))
    for index, report in enumerate(reports.values()):
        mean, deviation = np.array(report.rmse_mean), np.array(report.rmse_deviation)
        steps, colour = np.arange(1, len(mean) + 1), f"C{index % 10}"
        curves.fill_between(
            steps, mean - deviation, mean + deviation, color=colour, alpha=0.1, lw=0
        )
        curves.plot(steps, mean, color=colour, lw=1.3, ls="-" if index < 10 else "--")

        rmse, error, lost = (report.scores[key] for key in ("rmse", "rmse_error", "lost"))
        totals.barh(index, np.nan_to_num(rmse), xerr=np.nan_to_num(error), color=colour, height=0.7)
        text = ("" if lost == runs else f" {rmse:.3g}") + (f" ({lost} lost)" if lost else "")
        totals.text(np.nan_to_num(rmse) + np.nan_to_num(error), index, text, va="center")
    if burn_in:
        curves.axvline(burn_in + 0.5, color="0.4", lw=0.8, ls=":")
    curves.set(xlabel="step", ylabel="RMSE", title=f"Mean ± σ over {runs} runs", ylim=(0, None))
    curves.margins(x=0)
    # A user's label is plain text, whatever signs it holds.
    totals.set_yticks(range(len(reports)), list(reports), parse_math=False)
    totals.set(xlabel="RMSE ± standard error", title=f"From step {burn_in + 1} on")
    totals.invert_yaxis()
    totals.margins(x=0.25)
    for axes in (curves, totals):
        axes.spines[["top", "right"]].set_visible(False)
    return figure


def calibration_figure(calibration: Calibration, names: Sequence[str]) -> Figure:
    """The autocorrelations of the least white components, and the coverage of every interval."""
    figure = Figure(figsize=(9, 3.6), layout="constrained")
    white, honest = figure.subplots(1, 2, width_ratios=(3, 2))
    lags, correlations = np.arange(1, LAGS + 1), calibration.autocorrelation
    shown = correlations.abs().amax(1).argsort(descending=True)[:_MOST_COMPONENTS].tolist()
    reach = 1.96 * calibration.standard_error[shown].amax(0).numpy()
    white.fill_between(lags, -reach, reach, color="0.85", lw=0, label="95% of white noise")
    white.axhline(0, color="0.4", lw=0.8)
    for i in shown:
        white.plot(lags, correlations[i], "o-", ms=3, lw=1, label=names[i].replace("$", r"\$"))
    white.set(xlabel="lag, in observed values", ylabel="autocorrelation", xticks=lags[1::2])
    white.set_title("Are the innovations white?")

    honest.plot([0, 1], [0, 1], color="0.4", lw=0.8)
    for name, shares in calibration.coverage.items():
        label = f"{name}: {shares[LEVELS.index(0.9)]:.0%} at 90%"
        honest.plot(LEVELS, shares, "o-", ms=3, lw=1, label=label)
    honest.set(xlabel="level of the interval", ylabel="share inside", xlim=(0, 1), ylim=(0, 1))
    honest.set_title("Are the intervals honest?")
    for axes in (white, honest):
        axes.legend(frameon=False)
        axes.spines[["top", "right"]].set_visible(False)
    return figure
