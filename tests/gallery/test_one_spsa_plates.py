import io

import pytest

import sa_toolkit as sa


@pytest.mark.parametrize(
    ("name", "panels"),
    [("stability", 4), ("variance", 2), ("horizon", 1), ("bias", 2), ("flow", 3)],
)
def test_every_panel_is_drawn_even_at_a_tiny_size(name, panels):
    sheet = sa.figure(f"one-spsa-{name}", runs=32, steps=50)
    sheet.savefig(io.BytesIO(), format="png", dpi=30)
    assert len(sheet.axes) == panels
    assert all(axes.lines for axes in sheet.axes)
