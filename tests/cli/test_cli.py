"""The command line, end to end."""

import csv
import io
import json
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from typer.testing import CliRunner

import jaxfit
from jaxfit.cli.main import app
from jaxfit.io.files.roles import Selection
from jaxfit.io.files.series import read_series
from jaxfit.io.files.sheet import Dialect
from tests.results.test_fit import IDS, LONG, WAVES, T

STARTS = "--period", "6.28", "--period", "3.14"


def run(*arguments, **options):
    return CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False, **options)


@pytest.fixture
def file(tmp_path):
    pd.DataFrame(LONG).to_csv(tmp_path / "long.csv", index=False)
    return tmp_path / "long.csv"


def test_a_two_column_file_on_standard_input_needs_no_options():
    text = "".join(f"{t} {np.sin(1.5 * t)}\n" for t in T)
    command = [sys.executable, "-m", "jaxfit", "fit", "-"]
    done = subprocess.run(command, input=text, text=True, capture_output=True, check=True)
    row = dict(zip(*map(str.split, done.stdout.splitlines()), strict=True))
    assert (row["status"], row["period_1"]) == ("converged", "4.18879")
    assert [line[:16] for line in done.stderr.splitlines()] == ["jaxfit: 1 series"]


def test_csv_and_json_hold_full_precision_and_ids_as_text(file):
    expected = jaxfit.fit_sinusoids(T, WAVES, periods=[6.28, 3.14]).stderr.period[:, 0].tolist()
    records = json.loads(run("fit", file, *STARTS, "--format", "json").stdout)
    assert [row["id"] for row in records] == IDS
    assert [row["period_1_stderr"] for row in records] == expected
    result = run(
        "fit", file, *STARTS, "-o", file.with_name("out.csv"), "--plot", file.with_name("fit.png")
    )
    assert (result.exit_code, result.stdout) == (0, "")
    table = pd.read_csv(file.with_name("out.csv"), dtype=str, keep_default_na=False)
    assert table.id.tolist() == ["007", "7", "'=1+1", "b", "a", "NA"]
    assert list(map(float, table.period_1_stderr)) == expected
    assert file.with_name("fit.png").read_bytes().startswith(b"\x89PNG")


def test_a_failed_series_gives_exit_code_1_and_still_has_its_row(file):
    file.write_text(file.read_text() + "short,1,2\n")
    result = run("fit", file, *STARTS, "--format", "json")
    assert result.exit_code == 1
    assert "1 too_short" in result.stderr
    last = json.loads(result.stdout)[-1]
    assert (last["id"], last["status"], last["period_1"]) == ("short", "too_short", None)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        (["--value", "z"], "--value is 'z'"),
        (["--step", "magic"], "--step is 'magic'"),
        (["-n", "two"], "-n is 'two'"),
        (["--period-range", "1e-9", "1"], "Try --period-range 5.5e-06 1"),
        (["-o", "long.csv"], "would overwrite"),
        (["-o", "no/such.csv"], "folder that exists"),
        (["--plot", "a.txt"], "--plot is"),
    ],
)
def test_a_command_that_cannot_run_gives_exit_code_2_and_the_cause(
    file, options, words, monkeypatch
):
    monkeypatch.chdir(file.parent)
    result = run("fit", file, *options)
    assert (result.exit_code, result.stdout) == (2, "")
    assert words in result.stderr


def test_compare_writes_a_row_for_each_rule(file):
    result = run(
        "compare",
        file,
        *STARTS,
        "--step",
        "lm",
        "--step",
        "fixed:1e-12",
        "--format",
        "csv",
        "--plot",
        file.with_name("a.svg"),
    )
    table = pd.read_csv(io.StringIO(result.stdout), index_col="rule")
    assert table.converged.to_dict() == {"lm": 1, "fixed:1e-12": 0}
    assert table.failures["fixed:1e-12"] == "6 max_steps"


def test_the_demo_recovers_its_series():
    assert "recovered: 100.00%" in run("demo", "--series", 300).stdout


def columns(t, y, **options):
    def clean(path):
        frame = pd.read_excel(path) if path.suffix == ".xlsx" else pd.read_csv(path, **options)
        return frame.iloc[:, t], frame.iloc[:, y].to_numpy(float).T

    return clean


def by_id(*ids):
    def clean(path):
        curves = [curve for _, curve in pd.read_csv(path).groupby(list(ids), sort=False)]
        return [c.time for c in curves], [c.mag for c in curves]

    return clean


REAL = {
    "exports/campbell_scientific_tao5.dat": (
        {"values": ("AirTC_Avg",)},
        columns(0, [5], skiprows=[0, 2, 3], parse_dates=[0], na_values="NAN"),
    ),
    "exports/iButton.csv": ({}, columns(0, [2], skiprows=14, encoding="latin-1", parse_dates=[0])),
    "exports/kotzebue_water_level.csv": ({"values": ("6",)}, columns(0, [5], parse_dates=[0])),
    "exports/scope_0.csv": ({}, columns(0, [1, 2], skiprows=[1])),
    "co2/co2_mm_mlo.txt": (
        {"time": "3", "values": ("5",)},
        columns(2, [4], sep=r"\s+", comment="#", header=None),
    ),
    "co2/co2_weekly_statsmodels.csv": ({}, columns(0, [1], parse_dates=[0], date_format="%Y%m%d")),
    "circadian/wt_prr_simpl.csv": ({}, columns(0, slice(1, None))),
    "circadian/wt_prr_simpl.xlsx": ({}, columns(0, slice(1, None))),
    "circadian/cycMouseLiverRNA.csv": (
        {},
        lambda path: (np.arange(18, 66), pd.read_csv(path, index_col=0).to_numpy()),
    ),
    "stars/whittaker_robinson.csv": ({}, columns(0, [1])),
    "stars/lightcurves.csv": ({}, by_id("id")),
    "rrlyrae/lightcurves.csv": ({}, by_id("id", "band")),
    "tides/tuktoyaktuk.csv": ({}, columns(0, [2], parse_dates=[0])),
    "tides/vlissingen.csv": ({"values": ("level_cm",)}, columns(0, [2], parse_dates=[0])),
}


@pytest.mark.parametrize("name", REAL)
def test_real_files_give_the_series_that_pandas_gives_when_told_how(data, name):
    selection, clean = REAL[name]
    series = read_series(str(data / name), Selection(**selection), Dialect()).series
    for found, expected in zip((series.t, series.y), clean(data / name), strict=True):
        if getattr(found, "dtype", np.dtype(float)).kind == "M":
            assert np.array_equal(found, pd.to_datetime(expected, utc=True).dt.tz_localize(None))
        else:
            assert_allclose(np.hstack(list(found)), np.hstack(list(expected)), rtol=1e-14)


def test_a_real_file_fits_as_in_python(data):
    path = data / "circadian/wt_prr_simpl.xlsx"
    table = pd.read_csv(io.StringIO(run("fit", path, "--period", 24, "--format", "csv").stdout))
    assert_allclose(
        table.period_1,
        jaxfit.fit_sinusoids(*columns(0, slice(1, None))(path), periods=[24]).period[:, 0],
    )


@pytest.mark.parametrize("name", ["a\r=1+1", "a\n=1+1", "a;=1+1", 'a"\t=1'])
def test_an_id_stays_one_cell_of_text(name, tmp_path):
    pd.DataFrame({"id": name, "t": T, "y": WAVES[0]}).to_parquet(tmp_path / "in.parquet")
    run("fit", tmp_path / "in.parquet", "--id", "id", *STARTS, "-o", tmp_path / "out.csv")
    with open(tmp_path / "out.csv", newline="") as file:
        text = file.read()
    assert [row[0] for row in csv.reader(io.StringIO(text, newline=""))] == ["id", name]
    assert text.partition("\n")[2].startswith('"')


@pytest.mark.parametrize("width", [60, 80, 200])
def test_the_table_fits_the_terminal_and_rounds_by_the_errors(file, width):
    lines = run("fit", file, *STARTS, env={"COLUMNS": str(width)}).stdout.splitlines()
    assert width - 25 < max(map(len, lines)) <= width
    assert {"status", "period_1", "period_2", "amplitude_1", "amplitude_2"} <= {
        word for line in lines for word in line.split()
    }
    fit = jaxfit.fit_sinusoids(T, WAVES[0], periods=[6.28, 3.14])
    place = lines[0].split().index("period_1")
    value, error = lines[1].split()[place : place + 2]
    assert float(error) == float(f"{fit.stderr.period[0]:.1e}")
    assert value == f"{fit.period[0]:.{len(error) - 2}f}"


def test_the_picture_has_the_names_and_units_of_the_columns(tmp_path):
    rows = "".join(f"{t},{y}\n" for t, y in zip(T, WAVES[0], strict=True))
    (tmp_path / "in.csv").write_text("elapsed,level\ns,mV\n" + rows)
    run("fit", tmp_path / "in.csv", *STARTS, "--plot", tmp_path / "fit.svg")
    picture = (tmp_path / "fit.svg").read_text()
    assert "elapsed (s)" in picture
    assert "level (mV)" in picture
