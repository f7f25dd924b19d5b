import csv
import json

import numpy as np
import pytest

from sa_toolkit.errors import InputError
from sa_toolkit.files import replacing, to_json, write_csv, write_text


def test_a_failed_write_leaves_the_old_file_and_nothing_else(tmp_path):
    path = write_text(tmp_path / "kept", "old")
    with pytest.raises(KeyboardInterrupt), replacing(path) as stream:
        stream.write(b"half of the new")
        raise KeyboardInterrupt
    assert path.read_text() == "old" and list(tmp_path.iterdir()) == [path]
    with pytest.raises(InputError, match="Cannot write"):
        write_text(path / "inside", "")


def test_a_spreadsheet_runs_no_text(tmp_path):
    path = write_csv(
        tmp_path / "t.csv", ["=A1"], [["=1+1"], [" @SUM(A1)"], ["-x0"], [-1.5], ["a,\nb"]]
    )
    with path.open(newline="") as stream:
        cells = [row[0] for row in csv.reader(stream)]
    assert cells == ["'=A1", "'=1+1", "' @SUM(A1)", "'-x0", "-1.5", "a,\nb"]


def test_json_is_strict_and_keeps_large_integers():
    text = to_json({"k": 10**30 + 1, "x": np.array([np.nan, -np.inf, 0.1])})
    assert json.loads(text) == {"k": 10**30 + 1, "x": [None, "-inf", 0.1]}
