"""Draws confidence regions over contours, and the times at which runs stop."""

from collections.abc import Mapping

import numpy as np
from matplotlib.axes import Axes

from sa_toolkit.plots import style
from sa_toolkit.stopping.stops import Stops
from sa_toolkit.studies.robbins_monro_example import Snapshot

_REGIONS = (
    {"color": style.BLACK, "linestyle": "-", "linewidth": 1.8},
    {"color": style.GREEN, "linestyle": "-", "linewidth": 0.9},
    {"color": style.VERMILION, "linestyle": ":", "linewidth": 1.6},
    {"color": style.BLUE, "linestyle": "--", "linewidth": 1.1},
)


def draw_regions(axes: Axes, snapshot: Snapshot) -> None:
    """The regions and some of the runs, over the objective's contours."""
    levels = snapshot.heights.max() * 0.4 ** np.arange(9, 0, -1)
    axes.contour(*snapshot.grid, snapshot.heights, levels, colors="0.8", linewidths=0.5)
    axes.plot(*snapshot.points[:600].T, ".", color=style.GREY, markersize=1.6, markeredgewidth=0)
    for (name, region), look in zip(snapshot.regions.items(), _REGIONS, strict=True):
        axes.plot(*region.outline().T, label=name, **look)  # type: ignore[arg-type]
    axes.plot(*snapshot.minimizer, "*", color=style.BLACK, markersize=7, label="optimum")
    limits = [(along.min(), along.max()) for along in snapshot.grid]
    axes.set(xlim=limits[0], ylim=limits[1], xlabel="$t_1$", ylabel="$t_2$", aspect="equal")


def draw_stop_times(axes: Axes, rules: Mapping[str, Stops], steps: int) -> None:
    """A histogram per rule on a logarithmic axis, with bars apart for runs that never stop."""
    # Whole-number edges, so that no bin is empty only because it holds no integer.
    edges = np.unique(np.geomspace(8, steps + 1, 26).round()) - 0.5
    span = edges[-1] / edges[0]
    slots = edges[-1] * span ** np.linspace(0.09, 0.21, len(rules) + 1)
    for i, (name, stops) in enumerate(rules.items()):
        shares = np.histogram(stops.times[stops.stopped], edges)[0] / len(stops.times)
        look = style.series(i)
        axes.stairs(100 * shares, edges, label=name, linewidth=1.1, **look)
        axes.stairs(100 * shares, edges, fill=True, color=look["color"], alpha=0.15)
        never = [100 * (1 - stops.stopped.mean())]
        axes.stairs(never, slots[i : i + 2], linewidth=1.1, **look)
        axes.stairs(never, slots[i : i + 2], fill=True, color=look["color"], alpha=0.15)
    axes.axvline(edges[-1] * span**0.045, color=style.GREY, linestyle="-", linewidth=0.5)
    axes.set(xscale="log", xlim=(edges[0] / span**0.02, slots[-1] * span**0.02), ylim=(0, 105))
    powers = range(1, int(np.log10(steps)) + 1)
    ticks = [*(10.0**n for n in powers), np.sqrt(slots[0] * slots[-1])]
    axes.set_xticks(ticks, [*(f"$10^{{{n}}}$" for n in powers), "never"])
    axes.set_xticks([], minor=True)
