import numpy as np
import pytest

import sa_toolkit as sa
from sa_toolkit.diagnostics import split_path

STEP, WIDTH = sa.PowerGain(0.05, 0.6), sa.PowerGain(0.5, 0.2)
WIDTHS = WIDTH(np.arange(1, 21))[:, None]


def traced(method, noise=None, objective="x0**2 + x1**2 + x0**3/10"):
    problem = sa.Problem.from_expression(objective, 2, noise)
    return sa.simulate(problem, method, [1, -2], 20, 3, rng=0, monitors=[sa.Trace()])


@pytest.mark.parametrize(
    ("kind", "law", "scale"), [(sa.SPSA, sa.SegmentedUniform(), 1), (sa.RDSA, sa.Sphere(), 0.5)]
)
def test_each_term_has_its_closed_form(kind, law, scale):
    runs = traced(kind(STEP, WIDTH, law), sa.Noise(offsets=(0.3, -0.1)))
    split, x, d = split_path(runs), runs.monitored[0]["x"], runs.monitored[0]["direction"]
    r = 1 / d if kind is sa.SPSA else d
    gradient = 2 * x[:, :-1] + [0.3, 0] * x[:, :-1] ** 2
    matrices = r[..., :, None] * d[..., None, :] - scale * np.eye(2)
    assert split.direction_error == pytest.approx((matrices @ gradient[..., None])[..., 0])
    assert split.noise == pytest.approx(r * 0.4 / (2 * WIDTHS))
    assert split.bias == pytest.approx(r * WIDTHS**2 * d[..., :1] ** 3 / 10, abs=1e-10)
    whole = split.scale * split.gradient + split.direction_error + split.noise + split.bias
    assert np.diff(x, axis=1) == pytest.approx(-split.steps[:, None] * whole)


def test_coordinate_methods_have_no_direction_error():
    split = split_path(traced(sa.FDSA(STEP, WIDTH)))
    assert not split.direction_error.any() and not split.noise.any()
    assert split.bias[0] == pytest.approx(WIDTHS**2 * [0.1, 0])
    split = split_path(traced(sa.RobbinsMonro(STEP), sa.Noise(offsets=[0.25])))
    assert not split.bias.any() and split.noise == pytest.approx(0.25)


def test_what_cannot_be_split_is_refused():
    with pytest.raises(sa.AssumptionError, match="OneSPSA"):
        split_path(traced(sa.OneSPSA(0.001, 1)))
    with pytest.raises(sa.InputError, match="Trace"):
        split_path(sa.simulate(sa.Problem.quadratic(1), sa.SPSA(STEP, WIDTH), 1, 5, 2, rng=0))
