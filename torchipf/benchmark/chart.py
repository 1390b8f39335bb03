"""The picture of a benchmark. Importing this imports matplotlib."""

from collections.abc import Mapping

from matplotlib.figure import Figure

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
