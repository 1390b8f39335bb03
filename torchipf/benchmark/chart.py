"""The pictures of a benchmark. Importing this imports matplotlib."""

from collections.abc import Mapping

from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter

from torchipf.benchmark.identification import Run, Score

_COLOURS = {"torchipf": "C0", "dynamax": "C1", "filterpy": "C7", "gru": "C2", "vqf": "C4"}


def speed_figure(times: Mapping[str, Mapping[str, float]], hardware: str) -> Figure:
    """A line for each piece of work, with a dot at each library's microseconds."""
    figure = Figure(figsize=(10, 1.5 + 0.45 * len(times)), layout="constrained")
    axes = figure.subplots()
    for library, colour in _COLOURS.items():
        dots = [(work[library], i) for i, work in enumerate(times.values()) if library in work]
        if dots:
            axes.plot(*zip(*dots, strict=True), "o", color=colour, label=library)
        rise = 5 if library == "torchipf" else -12  # Close dots keep their numbers apart.
        for time, index in dots:
            text = f"{time:,.0f}" if time >= 100 else f"{time:.3g}"
            axes.annotate(
                text, (time, index), (0, rise), textcoords="offset points", ha="center", size=8
            )
    axes.set_yticks(range(len(times)), list(times))
    axes.set(xscale="log", xlabel="µs for one member's step", ylim=(len(times) - 0.3, -0.7))
    axes.grid(axis="y", color="0.9")
    axes.spines[["top", "right"]].set_visible(False)
    figure.suptitle(hardware)
    if axes.lines:
        figure.legend(loc="outside lower center", ncols=4, frameon=False)
    return figure


def identification_figure(scores: Mapping[Run, Score], hardware: str) -> Figure:
    """A panel for each test record, with each library's error against its training time."""
    figure = Figure(figsize=(9, 4), layout="constrained")
    panels = figure.subplots(1, 2, sharex=True, sharey=True)
    for axes, test in zip(panels, ("multisine", "arrow"), strict=True):
        for library in dict.fromkeys(run.library for run in scores):
            own = [score for run, score in scores.items() if run.library == library]
            dots = [(s.cpu_seconds, getattr(s, test)) for s in own if getattr(s, test)]
            dots.sort()
            axes.plot([time for time, _ in dots], [error for _, error in dots], "o-", label=library)
            offset = (-10, -13) if library == "torchipf" else (0, 6)
            for dot in dots:
                axes.annotate(
                    f"{dot[1]:.3g}", dot, offset, textcoords="offset points", ha="center", size=8
                )
        axes.set(title=f"Silverbox, {test}", xlabel="CPU seconds of training")
        axes.margins(0.12)
        axes.grid(color="0.9")
        axes.spines[["top", "right"]].set_visible(False)
    panels[0].set(yscale="log", ylabel="RMSE of the free run (mV)")
    panels[0].set_xlim(left=0)
    panels[0].yaxis.set(
        major_locator=LogLocator(subs=(1, 2, 5)),
        major_formatter="{x:g}",
        minor_formatter=NullFormatter(),
    )
    figure.suptitle(hardware)
    figure.legend(handles=panels[0].lines, loc="outside lower center", ncols=4, frameon=False)
    return figure
