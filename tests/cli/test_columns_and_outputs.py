"""The command line takes the right column for x, and never damages or mislabels a file."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from tests.cli.test_cli import run

X = np.linspace(400, 700, 32)
LINES = {"R": 1 + 0.5 * X, "T": 900 - X + 40 * (-1) ** np.arange(32)}


def fitted(folder, frame, *, index=False, output="out.csv"):
    frame.to_csv(folder / "in.csv", index=index)
    return run("fit", folder / "in.csv", "--model", "polynomial(1)", "-o", folder / output)


@pytest.mark.parametrize("index", [False, True])
def test_x_is_neither_a_value_named_like_a_time_nor_the_index_of_a_frame(tmp_path, index):
    assert fitted(tmp_path, pd.DataFrame({"wavelength": X} | LINES), index=index).exit_code == 0
    slopes = [np.polyfit(X, y, 1)[0] for y in LINES.values()]
    assert_allclose(pd.read_csv(tmp_path / "out.csv").c1, slopes)


def test_two_columns_that_could_both_be_x_are_both_named(tmp_path):
    refused = fitted(tmp_path, pd.DataFrame({"wavelength": X, "R": X**2, "T": 900 - X}))
    assert refused.exit_code == 2
    assert "both 'wavelength' and 'T'" in refused.stderr


def test_an_empty_column_has_a_row(tmp_path):
    assert (
        fitted(tmp_path, pd.DataFrame({"x": X, "A1": X, "A2": np.nan, "A3": 2 * X})).exit_code == 1
    )
    assert pd.read_csv(tmp_path / "out.csv").status.tolist() == ["converged", "empty", "converged"]


@pytest.mark.parametrize("output", ["out.html", "out.csv.gz", "out.xlsx"])
def test_a_suffix_that_promises_another_format_is_refused(tmp_path, output):
    assert fitted(tmp_path, pd.DataFrame({"x": X, "y": X}), output=output).exit_code == 2
    assert not (tmp_path / output).exists()


@pytest.mark.skipif(sys.platform == "win32", reason="it has no /dev/stdout")
@pytest.mark.slow
def test_a_file_behind_a_standard_stream_is_kept(tmp_path):
    text = pd.DataFrame({"t": X, "y": np.sin(X)}).to_csv(index=False)
    (data := tmp_path / "data.csv").write_text(text)
    (log := tmp_path / "log.csv").write_text("earlier\n")
    command = [sys.executable, "-m", "jaxfit", "fit", "--fixed-period", "70", "-o"]
    with open(log, "a") as appended:
        subprocess.run([*command, "/dev/stdout", data], stdout=appended, check=True)
    assert log.read_text().startswith("earlier\n")
    assert "converged" in log.read_text()
    with open(data) as piped:
        assert subprocess.run([*command, data, "-"], stdin=piped, check=False).returncode == 2
    assert data.read_text() == text
