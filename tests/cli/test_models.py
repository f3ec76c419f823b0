"""`--model` on the command line."""

import io

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from tests.cli.test_cli import run
from tests.models.test_ready import PAIRS, TRUTH, X

MODEL = "--model", "gaussian + Gaussian + polynomial(1)"


def fitted(file, *options):
    result = run("fit", file, "--format", "csv", *options)
    assert result.exit_code == 0, result.stderr
    return pd.read_csv(io.StringIO(result.stdout))


@pytest.mark.parametrize(
    "frame",
    [
        pd.DataFrame(PAIRS[:, ::-1], columns=X[::-1]).rename_axis("pixel"),
        pd.DataFrame(PAIRS, list("abcdef"), X),
        pd.DataFrame(PAIRS.T, X).rename_axis("wavelength"),
        pd.DataFrame(PAIRS.T, X, list("abcdef")).rename_axis("shift"),
    ],
    ids=["numbered rows", "named rows", "numbered columns", "named columns"],
)
def test_series_in_rows_or_columns(frame, tmp_path):
    frame.to_csv(tmp_path / "map.csv")
    table = fitted(tmp_path / "map.csv", *MODEL)
    assert_allclose(table[["gaussian1_center", "gaussian2_center"]], TRUTH[:, [1, 4]], atol=0.02)
    assert {"gaussian2_area_stderr", "c1", "ambiguous"} <= set(table)


def test_a_file_that_could_lie_either_way_is_not_guessed(tmp_path):
    pd.DataFrame(PAIRS, 600 + 3.5 * np.arange(6), X).rename_axis("nm").to_csv(tmp_path / "map.csv")
    result = run("fit", tmp_path / "map.csv", *MODEL)
    assert result.exit_code == 2
    assert "set --layout rows" in result.stderr


@pytest.mark.parametrize("gap", [0, 50, 127])
def test_a_gap_in_a_header_of_numbers_does_not_turn_rows_into_columns(gap, tmp_path):
    header = ["" if k == gap else x for k, x in enumerate(X)]
    pd.DataFrame(PAIRS, columns=header).rename_axis("pixel").to_csv(tmp_path / "map.csv")
    assert "most of the header is numbers" in run("fit", tmp_path / "map.csv", *MODEL).stderr


def test_bounds_fixed_values_and_starts_go_by_name(tmp_path):
    pd.DataFrame(PAIRS[:1].T, X).rename_axis("x").to_csv(tmp_path / "one.csv")
    model = "--model", "gaussian(dip_) + gaussian('peak_') + polynomial(1, base_)"
    options = "--bound", "dip_height=-1.9:", "--fix", "dip_fwhm=1.5", "--start", "dip_center=4"
    row = fitted(tmp_path / "one.csv", *model, *options).iloc[0]
    assert (row.dip_height, row.dip_fwhm, row.dip_fwhm_stderr) == (-1.9, 1.5, 0)
    shown = run("fit", tmp_path / "one.csv", *model, *options, "--plot", tmp_path / "one.png")
    assert {"peak_center", "base_c1", "dip_area"} <= set(shown.stdout.split())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (
            ["--model", "voigt + gausian"],
            'character 9, in "voigt + >>gausian<<"; expected gaussian',
        ),
        (["--model", "gaussian +"], "ends at character 11"),
        (["--model", "gaussian * 2"], "gaussian >>*<< 2"),
        (["--model", "polynomial"], "expected its degree"),
        (["--model", "polynomial(99)"], "a degree from 0 to 20"),
        (["--model", "__import__('os')"], ">>__import__<<"),
        (["--model", "hill(a_) + hill(a_)"], "both have 'a_bottom'"),
        (["--model", "hill", "--fix", "ic50=1"], "one of bottom, top, midpoint, slope"),
        (["--model", "hill", "--bound", "top=2:1"], "with LOW lower"),
        (["--model", "hill", "--start", "top=nan"], "expected a number"),
        (["--model", "hill", "--period", "3"], "--period is for sinusoids"),
        (["--fix", "top=1"], "--fix is given without --model"),
    ],
)
def test_a_mistake_is_pointed_to_before_the_file_is_read(options, message):
    result = run("fit", "absent.csv", *options)
    assert result.exit_code == 2
    assert message in result.stderr
