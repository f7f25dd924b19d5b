"""`assess`: whether a log of iterates has settled, where its root is, and what remains to do."""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special
from tabulate import tabulate

from sa_toolkit.display import Tabular
from sa_toolkit.errors import AssumptionError, InputError, shown
from sa_toolkit.model import checks, limits
from sa_toolkit.model.checks import Array
from sa_toolkit.model.gains import Gain, TabulatedGain, as_gain
from sa_toolkit.stopping.logs import Log, read_log
from sa_toolkit.stopping.root_fit import RootFit, fitted, forecast


@dataclass(frozen=True, eq=False, repr=False)
class Assessment(Tabular):
    """What a log of iterates shows, if the field is linear where they have been.

    Attributes
    ----------
    names
        The names of the coordinates.
    root
        The estimate of the root. It is NaN where the log cannot tell.
    low
        Each coordinate's lower confidence limit. It is infinite where the log cannot tell.
    high
        Each coordinate's upper confidence limit.
    is_settled
        Whether the start now adds less to the error than the noise does, or None if the log cannot
        tell.
    message
        That answer in words, with the reason if there is none.
    """

    names: tuple[str, ...]
    root: Array
    low: Array
    high: Array
    is_settled: bool | None
    message: str
    _log: Log
    _fit: RootFit | str

    def updates_needed(
        self, end_within: float, confidence: float = 0.95, *, width: Any = None
    ) -> int | None:
        """Forecast how many more updates it takes to be this near to the root, then and later.

        Parameters
        ----------
        end_within
            The distance from the root, over the coordinates that move.
        confidence
            The chance of being within that distance.
        width
            The width of the probes, if it falls. The noise then grows in inverse proportion to it.
            By default the noise stays as it is at the end of the log.

        Returns
        -------
        int or None
            An estimate, and no bound. It is None if 10¹² more are too few, as when a constant
            step leaves a larger error.

        Raises
        ------
        AssumptionError
            If the log cannot tell, or if the later steps are not known.
        """
        end_within = checks.number("end_within", end_within, above=0)
        confidence = checks.number("confidence", confidence, above=0, below=1)
        fit, (k, x, step, _) = self._fit, self._log
        if isinstance(fit, str) or fit.is_noise_falling:
            reason = fit if isinstance(fit, str) else "the noise is still falling with the error"
            raise AssumptionError(f"There is no forecast, as {reason}; take more updates.")
        if isinstance(step, TabulatedGain) or not isinstance(step, Gain):
            raise AssumptionError("A forecast needs the later steps; give step as a formula in k.")
        probes = None if width is None else as_gain("width", width)
        path = forecast(fit, x[-1], fit.root_covariance, int(k[-1]), limits.STEPS, step, probes)
        needed = None
        with np.errstate(all="ignore"):
            for count, mean, covariance in path:
                # The squared error is taken to have the gamma law with its mean and variance.
                level = mean @ mean + covariance.trace()
                scale = (2 * np.sum(covariance**2) + 4 * mean @ covariance @ mean) / level
                if not special.gammainc(level / scale, end_within**2 / scale) >= confidence:
                    needed = None
                elif needed is None:
                    needed = count
        return needed

    def _columns(self) -> dict[str, Any]:
        return {"name": self.names, "root": self.root, "low": self.low, "high": self.high}

    def __repr__(self) -> str:
        return self.message

    def __str__(self) -> str:
        table = tabulate(self._columns(), "keys", floatfmt=".7g")
        return f"{self.message}\n{table}"


def _settling(fit: RootFit | str, log: Log) -> tuple[bool | None, str]:
    if isinstance(fit, str):
        return None, f"Cannot tell whether the run has settled, or where the root is: {fit}."
    if abs(np.linalg.eigvals(np.eye(len(fit.root)) - fit.last_steps[1] * fit.jacobian)).max() >= 1:
        return False, "The run has not settled: its updates lead away from the root."
    first, count = int(log.k[0]), int(np.ptp(log.k))
    *_, (_, mean, covariance) = forecast(fit, log.x[0], 0 * fit.noise, first, count, log.step)
    if fit.is_noise_falling or not (mean**2 <= covariance.diagonal()).all():
        return False, "The run has not settled: it is still on its way to the root."
    return True, "The run has settled: what is left of its error is mostly noise."


def assess(
    path: Any,
    step: Any = None,
    confidence: float = 0.95,
    *,
    columns: Sequence[str] | None = None,
    every: int | None = None,
    burn_in: int = 0,
) -> Assessment:
    """Say whether a run has settled and where its root is, from a log of its iterates.

    Each move, divided by its step, is a noisy gradient. A regression on the iterates gives the
    root, with Fieller's interval, which is infinite while the slope is unclear. The answer is local
    and linear, and cannot show the bias of finite differences. Coverage is measured, not proved.

    Parameters
    ----------
    path
        An array with a row for each iterate, a `DataFrame`, or the path of a table or a JSON
        history. Row k is the iterate after k updates, unless a column numbers the iterations.
    step
        The step of update k = 1, 2, ...: a number, a `PowerGain`, a formula in k, or an array with
        a value for each update. By default it is the log's column `a_k` or `step_size`.
    confidence
        For each coordinate by itself.
    columns
        The names of the coordinates. By default they are all columns of numbers, except those with
        names such as `loss`, `time` or `c_k`.
    every
        The number of updates between rows, if the log is thinned and does not number them.
    burn_in
        Iterates from before this many updates are left out.

    Returns
    -------
    Assessment

    Examples
    --------
    >>> rng, path = np.random.default_rng(0), [0.0]
    >>> for k in range(1, 2001):
    ...     path.append(path[-1] - k**-0.6 * (path[-1] - 3 + rng.normal()))
    >>> found = sa.diagnostics.assess(path, step=sa.PowerGain(1, 0.6))
    >>> found.is_settled, bool(2.8 < found.low[0] < 3 < found.high[0] < 3.2)
    (True, True)
    """
    confidence = checks.number("confidence", confidence, at_least=0.5, below=1)
    try:
        log = read_log(path, step, columns, every, burn_in)
    except InputError as error:
        if not isinstance(path, str | os.PathLike):
            raise
        raise InputError(f"{shown(str(path), 200)}: {error}") from None
    names, moving = log.names, np.ptp(log.x, axis=0) > 0
    log = log._replace(x=log.x[:, moving])
    fit = fitted(*log[:3], confidence) if moving.any() else "the iterate never moves"
    found = np.tile([[np.nan], [-np.inf], [np.inf]], len(names))
    if isinstance(fit, RootFit):
        found[:, moving] = fit[:3]
    with np.errstate(all="ignore"):
        return Assessment(names, found[0], found[1], found[2], *_settling(fit, log), log, fit)
