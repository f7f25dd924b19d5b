"""Draws the statistics of Wang and Chong's conditions, and their three recursions."""

from collections.abc import Mapping

from matplotlib.axes import Axes

from sa_toolkit.plots import style
from sa_toolkit.studies.sample_path_evidence import Curve
from sa_toolkit.studies.sample_path_recursions import Descent


def draw_curves(axes: Axes, curves: Mapping[str, Curve], first_style: int = 0) -> None:
    """Statistics against the update, on logarithmic axes."""
    axes.set_xscale("log")
    axes.set_yscale("log", nonpositive="mask")
    for i, (label, curve) in enumerate(curves.items(), first_style):
        axes.plot(curve.updates, curve.level, label=label, **style.series(i))


def draw_descents(axes: Axes, descents: Mapping[str, Descent]) -> None:
    """Exact mean squared errors as lines, and simulated ones as markers."""
    axes.set_yscale("log")
    for i, (label, descent) in enumerate(descents.items()):
        look, at = style.series(i, markers=True), descent.measurements
        axes.plot(at, descent.exact, label=label, **look, markevery=[])
        axes.plot(at, descent.simulated.estimate, **{**look, "linestyle": "none"})
    axes.set(xlabel="measurements", ylabel="mean squared error", xticks=at)
