"""A file as people save it reads as a clean one does, or is refused with the option to set."""

import datetime
import gzip
import itertools
import re

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from jaxfit.io.files import formats
from jaxfit.io.files.roles import Selection
from jaxfit.io.files.series import read_series
from jaxfit.io.files.sheet import Dialect

T = np.arange(12) * 1.5
Y = np.round(1000 * np.sin(T + 1), 2)
BODY = "".join(f"{t},{y}\n" for t, y in zip(T, Y, strict=True))
CLEAN = "time,value\n" + BODY
FRAME = pd.DataFrame({"time": T, "value": Y})
DATES = [datetime.datetime(2024, 3, 8, 1, 5) + datetime.timedelta(hours=17 * i) for i in range(12)]


@pytest.fixture
def read(tmp_path):
    def read(content, selection=None, **dialect):
        path = tmp_path / "data"
        if callable(content):
            with open(path, "wb") as file:
                content(file)
        else:
            path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_series(str(path), selection or Selection(), Dialect(**dialect))

    return read


def dated(form):
    return "when,value\n" + "".join(f'"{d:{form}}",{y}\n' for d, y in zip(DATES, Y, strict=True))


SETTINGS = [
    "Record Length,1.200000e+01,Points",
    "Sample Interval,1.5,s",
    ",,",
    "Source,CH1,",
    "Vertical Units,V,",
]
FORMS = {
    "clean": CLEAN,
    **{
        name: CLEAN.encode(name)
        for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")
    },
    "cp1252": CLEAN.replace("value", "température (°C)").encode("cp1252"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "tabs": CLEAN.replace(",", "\t"),
    "spaces": CLEAN.replace(",", "   "),
    "padded": CLEAN.replace(",", " , "),
    "semicolons": CLEAN.replace(",", ";"),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "decimal commas and spaces": CLEAN.replace(",", " ").replace(".", ","),
    "quoted decimal commas": "".join(
        f'"{x}"\n' for x in CLEAN.replace(",", '","').replace(".", ",").split()
    ),
    "excel hint": "sep=;\n" + CLEAN.replace(",", ";"),
    "title": 'Run 3, 5" probe\nRate,100\n\n' + CLEAN,
    "comments": "# a, b\n" + CLEAN.replace("\n3.0", "\n#2.0,7\n3.0") + "# end\n",
    "commented header": "# time value\n" + BODY.replace(",", " "),
    "units": "time,value\ns,mV\n" + BODY,
    "no units": "time,value\n-,-\n" + BODY,
    "no header": BODY,
    "trailing separators": CLEAN.replace("\n", ",,\n"),
    "empty rows": CLEAN.replace("\n", "\n\n,\n"),
    "footer": CLEAN + "Total,12\nEnd of file\n",
    "repeated header": CLEAN.replace("\n3.0", "\ntime,value\n3.0"),
    "unicode minus": CLEAN.replace("-", "\u2212"),
    "time second": FRAME[["value", "time"]].to_csv(index=False),
    "temperature": FRAME[["value", "time"]].to_csv(index=False, header=["T", "time"]),
    "index": FRAME.to_csv(),
    "counter": FRAME.to_csv(index_label="Sample", header=["Time(S)", "CH1(V)"]),
    "counter last": FRAME.assign(No=np.arange(1, 13)).to_csv(index=False),
    "settings beside": "".join(
        f"{setting},{line}\n"
        for setting, line in itertools.zip_longest(SETTINGS, BODY.split(), fillvalue=",,")
    ),
    "full width": CLEAN.translate({ord(c): ord(c) + 0xFEE0 for c in "0123456789.-"}),
    "full-width commas": CLEAN.translate({ord(c): ord(c) + 0xFEE0 for c in "0123456789.-,"}),
    "gzip": gzip.compress(CLEAN.encode(), mtime=0),
    "parquet": FRAME.to_parquet,
    "excel": lambda file: FRAME.to_excel(file, index=False, startrow=2, startcol=1),
    "npy": lambda file: np.save(file, FRAME.to_numpy()),
    "records": lambda file: np.save(file, FRAME.to_records(index=False)),
    "npz": lambda file: np.savez(file, y=Y, t=T),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_clean_series(read, form):
    series = read(FORMS[form]).series
    assert_array_equal([series.t, *series.y], [T, Y])


@pytest.mark.parametrize(
    "form",
    [
        "%Y-%m-%dT%H:%M:%S",
        "%Y-%m-%d %H:%M:%S.000Z",
        "%Y/%m/%d %H:%M",
        "%m/%d/%Y %H:%M",
        "%d/%m/%y %H:%M",
        "%d.%m.%Y %H:%M:%S",
        "%m/%d/%Y %I:%M:%S %p",
        "%d-%b-%Y %H:%M",
        "%b %d, %Y %I:%M %p",
        "%Y%m%d%H%M",
    ],
)
def test_every_form_of_date_gives_the_same_instants(read, form):
    assert_array_equal(read(dated(form)).series.t, np.array(DATES, "M8[s]"))


@pytest.mark.parametrize(
    "form",
    [
        "%d-%b-%y",
        "%d %B %y",
        "%d%b%y",
        "%b %d, %y",
        "%b-%d-%y",
        "%d/%m/%y",
        "%d.%m.%y",
        "%d-%b-%y %H:%M",
    ],
)
@pytest.mark.parametrize(
    "years", [(1969, 1975, 1999, 2000, 2024), (1951, 1968, 1969, 1990), (2021, 2022, 1996, 1998)]
)
def test_two_digit_years_follow_one_another(read, form, years):
    days = [datetime.datetime(year, 1, 13) for year in years]
    text = "when,y\n" + "".join(f'"{day:{form}}",{i}\n' for i, day in enumerate(days))
    assert_array_equal(read(text).series.t, np.array(days, "M8[s]"))


@pytest.mark.parametrize("years", [(2021, 2022, 2066, 2072), range(1890, 2020)])
def test_two_digit_years_that_could_be_in_either_century_are_refused(read, years):
    with pytest.raises(ValueError, match="four digits"):
        read("when,y\n" + "".join(f"13/01/{year % 100:02},{year}\n" for year in years))


def test_zones_days_and_a_separate_clock_are_read(read):
    instants = np.array(DATES, "M8[s]")
    assert_array_equal(
        read(dated("%Y-%m-%dT%H:%M+02:00")).series.t, instants - np.timedelta64(2, "h")
    )
    assert_array_equal(read(dated("%Y%m%d")).series.t, instants.astype("M8[D]"))
    apart = dated('%Y-%m-%d","%H:%M').replace("when", "date,time")
    for text in (apart, apart.replace('"', "").replace(",", " ")):
        assert_array_equal(read(text).series.t, instants)


@given(
    st.lists(st.floats(allow_nan=False, allow_infinity=False), min_size=3, max_size=9),
    st.sampled_from(",;\t "),
)
def test_numbers_are_read_to_the_last_bit(tmp_path_factory, values, delimiter):
    path = tmp_path_factory.mktemp("numbers") / "data"
    path.write_text("".join(f"{i}{delimiter}{x!r}\n" for i, x in enumerate(values)))
    assert read_series(str(path), Selection(), Dialect()).series.y[0].tolist() == values


@pytest.mark.parametrize("word", ["", "NA", "nan", "N/A", "#N/A", "null", "-", "--"])
@pytest.mark.parametrize("row", [0, 5, 11])
def test_missing_values_are_dropped_and_counted(read, word, row):
    reading = read(CLEAN.replace(f",{Y[row]}", f",{word}"))
    assert_array_equal(reading.series.y[0], np.where(np.arange(12) == row, np.nan, Y))
    assert "1 missing points dropped" in reading.assumptions


@pytest.mark.parametrize("code", ["-99.99", "-32768", "9.96921e+36"])
def test_a_code_is_refused_until_it_is_declared_or_accepted(read, code):
    text = f"t,y\n1,315.1\n2,{code}\n3,316\n4,317\n"
    with pytest.raises(ValueError, match="--missing=none") as refusal:
        read(text)
    advised = re.search(r"--missing=(\S+) to drop", str(refusal.value))[1]
    assert_array_equal(read(text, missing=(advised,)).series.y[0], [315.1, np.nan, 316, 317])
    assert_array_equal(read(text, missing=("none",)).series.y[0], [315.1, float(code), 316, 317])


def test_long_columns_and_rows_layouts_give_the_same_series(read):
    ids, values = ["007", "#7", "b"], np.array([Y, 2 * Y, 4 * Y])
    wide = pd.DataFrame(values, pd.Index(ids, name="id"), pd.Index(T, name="time"))
    long = wide.stack().rename("y").reset_index().sort_values("time", kind="stable")
    forms = long.to_csv(index=False), wide.T.to_csv(), wide.to_csv(), wide.add_prefix("ZT").to_csv()
    for text in forms:
        series = read(text).series
        assert [list(labels) for labels in series.labels.values()] == [ids]
        assert_array_equal(series.y, values)
        assert_array_equal(np.broadcast_to(series.t, values.shape), [T] * 3)
    assert_array_equal(read(lambda file: np.savez(file, t=T, y=values)).series.y, values)


@pytest.mark.parametrize("ids", [["a", *"1234"], [*"1234", "a"], ["NA", *"bcde"]])
def test_no_series_is_taken_for_a_title_or_a_footer(read, ids):
    text = "id,t,y\n" + "".join(f"{name},{line}\n" for name in ids for line in BODY.split())
    series = read(text + "Total,1,2\n").series
    assert list(series.labels["id"]) == ids
    assert_array_equal(series.y, [Y] * 5)


@pytest.mark.parametrize("name", [None, "year"])
def test_parquet_keeps_an_index_that_is_a_range(read, name):
    frame = pd.DataFrame({"a": Y, "b": -Y}, pd.RangeIndex(1950, 1962, name=name))
    for content in (frame.to_parquet, frame.to_csv()):
        series = read(content).series
        assert_array_equal([series.t, *series.y], [frame.index, Y, -Y])


def with_ids(ids):
    return pd.DataFrame(
        {"id": ids.repeat(12), "t": np.tile(T, len(ids)), "y": np.tile(Y, len(ids))}
    )


@pytest.mark.parametrize(
    ("ids", "expected"),
    [
        (pd.Categorical(["a", None, "b"]), ["a", "", "b"]),
        (pd.array([2**62, None, 2**62 + 1], "Int64"), [str(2**62), "", str(2**62 + 1)]),
        (pd.Categorical(pd.array([7, None, 8], "Int64")), ["7", "", "8"]),
    ],
)
def test_rows_without_an_id_are_a_series_of_their_own(read, ids, expected):
    frame = with_ids(ids)
    for content in (frame.to_parquet, frame.to_csv(index=False)):
        series = read(content).series
        assert list(series.labels["id"]) == expected
        assert_array_equal(series.y, [Y] * 3)


@pytest.mark.parametrize("other", ["é\xa01", "é\u202f1", "é  1", "e\u0301 1", "é \u200b1"])
def test_ids_that_look_alike_are_one(read, other):
    frame = with_ids(np.array(["é 1", "b"], object))
    frame.loc[5:8, "id"] = other
    for content in (frame.to_parquet, frame.to_csv(index=False)):
        assert list(read(content).series.labels["id"]) == ["é 1", "b"]


@pytest.mark.parametrize(
    ("ids", "encoding"),
    [
        (["北京", "上海"], "gbk"),
        (["样品一", "样品二", "对照"], "gbk"),
        (["广州站", "深圳站"], "gbk"),
        (["서울", "부산"], "cp949"),
        (["東京", "おおさか"], "cp932"),
        (["Москва", "Казань"], "cp1251"),
    ],
)
def test_another_code_page_has_to_be_named(read, ids, encoding):
    data = with_ids(np.array(ids)).to_csv(index=False).encode(encoding)
    with pytest.raises(ValueError, match="--encoding"):
        read(data)
    assert list(read(data, encoding=encoding).series.labels["id"]) == ids


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16", "cp1252"])
@pytest.mark.parametrize("name", ["°C", "µm²", "Größe (Å)", "€", "±é"])
def test_western_names_are_never_garbled(read, name, encoding):
    series = read(CLEAN.replace("value", name).encode(encoding)).series
    assert list(series.labels["series"]) == [name]


def test_repeated_names_are_kept_apart(read):
    text = pd.DataFrame(np.c_[T, Y, -Y], columns=["t", "a", "a"]).to_csv(index=False)
    assert_array_equal(read(text).series.y, [Y, -Y])
    assert_array_equal(read(text, Selection(values=("3",))).series.y, [-Y])
    with pytest.raises(ValueError, match="names 2 columns; give a position"):
        read(text, Selection(sigma="a"))


@pytest.mark.parametrize(
    ("text", "words", "settled", "t", "y"),
    [
        (
            "t,y\n01/02/2024,1\n01/03/2024,2\n",
            "--date-order",
            {"date_order": "day-first"},
            np.datetime64("2024-02-01"),
            1,
        ),
        ('t,y\n1,"1,234"\n2,"2,345"\n', "--decimal", {"decimal": "."}, 1, 1234),
        ("t,y\n1,5\n2,ERR\n3,7\n4,8\n", "line 3: 'ERR'.*--missing", {"missing": ("ERR",)}, 1, 5),
    ],
)
def test_an_ambiguity_names_the_option_that_settles_it(read, text, words, settled, t, y):
    with pytest.raises(ValueError, match=words):
        read(text)
    series = read(text, **settled).series
    assert (series.t[0], series.y[0, 0]) == (t, y)


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("", "empty"),
        ("time,value\n", "no numbers"),
        (bytes(range(256)), "binary"),
        (b"PAR1 cut short", "cannot read"),
        (CLEAN.replace("0.0", "about 0", 1), "line 2: 'about 0'"),
        (CLEAN.replace(".", ","), "decimal comma"),
        (CLEAN.replace("\n3.0", "\n3.0,1"), "line 4 has 3 cells"),
        ("t y z\n1 2 3\n2 3\n3 4 5\n4 5 6\n", "line 3 has 2 cells"),
        (dated("%Y-%m-%d").replace("03-10", "13-10"), "is not valid"),
        (dated("%Y-%m-%dT%H:%MZ").replace("Z", "", 1), "no time zone"),
        (dated("week %U"), "as a time"),
        (lambda file: np.save(file, np.array([print], object)), "allow_pickle"),
    ],
    ids=lambda value: str(value)[:12],
)
def test_what_cannot_be_read_is_refused_with_its_cause(read, content, words):
    with pytest.raises(ValueError, match=words):
        read(content)


def test_a_file_over_the_limit_is_refused(read, monkeypatch):
    monkeypatch.setattr(formats, "MAX_TEXT_BYTES", 100)
    for content in (CLEAN, gzip.compress(b"1,2\n" * 999)):
        with pytest.raises(ValueError, match="split it"):
            read(content)


@pytest.mark.parametrize(
    ("above", "names"),
    [
        ("Absorbance,Wavelength\na.u.,nm", ["Wavelength"]),
        ("Wavelength,Absorbance\nnm,a.u.", ["Absorbance"]),
        ("Shift,Intensity\ncm-1,counts", ["Intensity"]),
        ("Year,Yield\na,t/ha", ["Yield"]),
        ("Field,Moment\nT,emu", ["Moment"]),
        ("Operator,nobody\nt,y", ["y"]),
        ("Dose,Response\n[mg/kg],", ["Response"]),
        ("Time,Force\nfortnights,newtons", ["Force"]),
        ("Date,Flow\ndate,m3/s", ["Flow"]),
        ("Operator,nobody\nTime,Force", ["Force"]),
        ("Gain,5\nShift,I", ["I"]),
        ("Mode,fast\n\nWavelength,Absorbance", ["Absorbance"]),
        ("Lamp,xenon\nMode,fast\nWavelength,Absorbance", ["Absorbance"]),
        ("Mode,fast\nShift,Intensity\nnm,mV", ["Intensity"]),
    ],
)
def test_units_are_known_by_their_place_under_the_names(read, above, names):
    series = read(f"{above}\n{BODY}").series
    assert list(series.labels["series"]) == names
    assert_array_equal([series.t, *series.y], [T, Y])


def test_two_rows_of_words_could_each_be_the_names(read):
    text = f"Voltage,Current\nvolts,amperes\n{BODY}"
    with pytest.raises(ValueError, match=r"line 1 .* line 2 .*--header"):
        read(text)
    assert read(text, header=1).series.value_names == {"Current": "Current (amperes)"}


def wells_in_rows():
    values = np.random.default_rng(0).normal(size=(9, 8)).round(3)
    frame = pd.DataFrame(values, columns=[f"h{3 * k}" for k in range(8)])
    frame.insert(0, "well", [f"B{k}" for k in range(9)])
    return frame, values


@pytest.mark.parametrize("any_predictor", [False, True])
@pytest.mark.parametrize("extra", ["index", "number before", "number after", "note after"])
def test_series_stay_in_rows_beside_one_more_column(read, extra, any_predictor):
    frame, values = wells_in_rows()
    if extra != "index":
        column = ["ok"] * 9 if extra == "note after" else [5, 2, 8, 1, 9, 3, 7, 4, 6]
        frame.insert(1 if extra == "number before" else 9, "extra", column)
    text = frame.to_csv(index=extra == "index")
    series = read(text, Selection(any_predictor=any_predictor)).series
    assert_array_equal(series.y, values)
    assert_array_equal(series.t, 3 * np.arange(8))
    assert list(series.labels["well"]) == list(frame.well)


def test_a_column_that_rises_beside_the_names_could_be_x(read):
    frame, _ = wells_in_rows()
    frame.insert(1, "dose", 2.0 ** np.arange(9))
    with pytest.raises(ValueError, match="--layout rows or --layout columns"):
        read(frame.to_csv(index=False))


@pytest.mark.parametrize("by", ["well", "hour"])
def test_each_series_passes_its_own_midnight(read, by):
    rows = pd.DataFrame([(w, h) for w in "PQR" for h in range(20, 40, 2)], columns=["well", "hour"])
    rows = rows.sort_values(by, kind="stable")
    text = "well,time,od\n" + "".join(f"{w},{h % 24}:30,{h}\n" for w, h in rows.to_numpy())
    series = read(text).series
    assert list(series.labels["well"]) == list("PQR")
    for t, hours in zip(series.t, series.y, strict=True):
        assert_array_equal(t / np.timedelta64(1, "h"), hours + 0.5)


def test_a_flag_does_not_split_a_series_at_midnight(read):
    lines = (f"{h % 24}:00,{'ok' if h % 5 else 'low'},{h}\n" for h in range(12, 33))
    series = read("time,battery,level\n" + "".join(lines)).series
    assert_array_equal(series.t / np.timedelta64(1, "h"), series.y[0])


def test_a_header_of_times_may_be_in_any_order(read):
    frame, values = wells_in_rows()
    series = read(frame[["h6", "h0", "well", "h21", "h3", "h9", "h12"]].to_csv(index=False)).series
    assert_array_equal(series.t, [6, 0, 21, 3, 9, 12])
    assert_array_equal(series.y, values[:, [2, 0, 7, 1, 3, 4]])


def test_a_few_rows_without_names_are_not_taken_for_columns(read):
    frame = wells_in_rows()[0].iloc[:3, 1:].sort_values("h0")
    with pytest.raises(ValueError, match="--layout"):
        read(frame.to_csv(index=False))


def test_rows_under_two_runs_of_times_are_not_taken_for_columns(read):
    frame, _ = wells_in_rows()
    frame.columns = ["well", *(f"{kind}{k}" for kind in ("wt", "ko") for k in range(4))]
    with pytest.raises(ValueError, match=r"--layout rows.*--layout columns"):
        read(frame.to_csv(index=False))
