import numpy as np
import pandas as pd
import pytest
import torch
import xarray as xr

from torchfpk.errors import InputError
from torchfpk.model.tables import delimited
from torchfpk.model.tables.table import read_table

NAMES = ("times", "values")
TIMES, VALUES = [0, 0.5, 1.25, 3], [0.002, -1.5, 1250.5, 7]
CLEAN = "0,0.002\n0.5,-1.5\n1.25,1250.5\n3,7\n"
GERMAN = CLEAN.replace(",", ";").replace(".", ",")
WIDE = "".join(f"{k},{t},9,{v}\n" for k, (t, v) in enumerate(zip(TIMES, VALUES, strict=True)))


@pytest.fixture
def read(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def read(content, **fields):
        (tmp_path / "a.csv").write_bytes(content.encode() if isinstance(content, str) else content)
        return np.array(read_table({"file": "a.csv", **fields}, NAMES)[0]).tolist()

    return read


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        GERMAN,
        GERMAN.replace(";", "\t"),
        GERMAN.replace(";", " "),
        GERMAN.replace("1250", "1.250"),
        GERMAN.replace("1250", "1\u202f250"),
        "sep=;\nZeit;Größe\n" + GERMAN,
        '"0","0,002"\n"0,5","-1,5"\n"1,25","1250,5"\n"3","7"',
        CLEAN.replace("1250.5", '"1,250.5"'),
        CLEAN.replace(",", " , "),
        CLEAN.replace(",", "\t\t"),
        "  0   2.0D-03\n .5\t-1.5\n 1.25  +1.2505E3\n 3.  7",
        CLEAN.replace("-", "\u2212"),
        CLEAN.replace("\n", ",\r\n,,\r\n"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace("\n", " # note\n\n"),
        "Loma Prieta, 1989, component 360\n\ntime,acc\ns,m/s2\n" + CLEAN + "End of data\n",
        "Station,44004\nDepth,30\ntime,acc\n" + CLEAN + "Total,1256.002\n",
        "Buoy 44004\n" + CLEAN.replace(",", " "),
        "NPTS= 4, DT= .005 SEC\n" + CLEAN.replace(",", " "),
        "t,a\n" + CLEAN.replace("1.25", "t,a\n1.25"),
        ",0\n" + CLEAN,
        ",t,a\n" + WIDE.replace(",9,", ","),
        "a,time\n0.002,0\n-1.5,0.5\n1250.5,1.25\n7,3\n",
        "".join(CLEAN.splitlines(keepends=True)[::-1]),
        CLEAN + "3,7\n0.5,-1.5\n",
        CLEAN.replace("\n", ",ok\n"),
        *(
            ("Größe\n" + CLEAN).encode(encoding)
            for encoding in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "utf-32-le", "cp1252")
        ),
        ("時間,加速度\n" + CLEAN).encode("shift_jis"),
    ],
)
def test_a_table_as_people_save_it(read, content):
    assert read(content) == [TIMES, VALUES]


@pytest.mark.parametrize(
    ("header", "delimiter", "columns"),
    [
        ("", ",", [2, 4]),
        ("n,Time (s),x,Acc [g]\n-,s,m,g\n", ",", ["time", "Acc [g]"]),
        ("# n t x a\n", " ", ["t", 4]),
        ("n t (s) x a (g)\n", " ", ["t", "a"]),
    ],
)
def test_a_choice_of_columns(read, header, delimiter, columns):
    assert read(header + WIDE.replace(",", delimiter), columns=columns) == [TIMES, VALUES]


@pytest.mark.parametrize(
    ("content", "fields", "message"),
    [
        (CLEAN.replace("0.002", "NaN"), {}, "line 1 has 'NaN'"),
        (CLEAN.replace("-1.5", ""), {}, "line 2 has an empty cell"),
        (CLEAN.replace(",7", ",1e999"), {}, "line 4 is not finite"),
        (CLEAN.replace("3,7", "#N/A,7"), {}, "line 4 has '#N/A'"),
        (CLEAN.replace("3,7", "3"), {}, "line 4 has an empty cell"),
        (CLEAN.replace("3,7", "three,7"), {}, "line 4 has 'three'"),
        ("about " + CLEAN, {}, "line 1 has 'about 0'"),
        ("about " + CLEAN.replace(",", " "), {}, "line 1 has 3 cells"),
        ("t,a\nzero" + CLEAN[1:], {}, "line 2 has 'zero'"),
        (CLEAN.replace("1.25,", "second run\n1.25,"), {}, "line 3 has 'second run'"),
        (CLEAN.replace("1250.5", "1250,5"), {}, "line 3 has 3 cells"),
        (CLEAN.replace("1.25", "0.5"), {}, "line 2 and line 3 give two values at 0.5"),
        (CLEAN.replace("1.25", "0.4"), {}, "line 3 is out of order"),
        (GERMAN.replace("1250,5", "1250.5"), {}, "line 3 has '1250.5', but the decimal mark"),
        (GERMAN.replace("1250,5", "1.250"), {}, "line 3 has '1.250', whose mark"),
        ("1;1,250\n2;2,500\n", {}, "line 1 has '1,250', whose mark"),
        ("0,5,1,5\n1,5,2,5\n", {}, "4 columns.*decimal commas"),
        ("0,1\n0.5,0.1\n1.5,0.2\n", {}, "names of the columns"),
        (WIDE, {}, "line 1 has 4 columns"),
        (WIDE, {"columns": [0, 1]}, "counted from 1 to 4"),
        ("n,t,x,acc\n" + WIDE, {"columns": ["t", "ac"]}, "Did you mean 'acc'"),
        ("0.1\n0.2\n", {}, "no line holds two numbers"),
        ("0,1.5\n", {}, "at least two"),
        ("", {}, "empty"),
        (b"PK\x03\x04\x14\0", {}, "not text"),
        ("\0\0" + CLEAN, {}, "not text"),
    ],
)
def test_what_is_unclear_is_refused_with_its_line(read, content, fields, message):
    with pytest.raises(InputError, match=f"^a.csv: .*{message}"):
        read(content, **fields)


def test_the_decimal_mark_can_be_given(read):
    assert read("1;1,250\n2;2,500\n", decimal=",")[1] == [1.25, 2.5]
    assert read("1;1,250\n2;2,500\n", decimal=".")[1] == [1250, 2500]


def test_a_first_row_of_0_and_1_is_data_if_the_next_continue_it(read):
    assert read("0,1\n0.3,0.99\n0.6,0.88\n")[1] == [1, 0.99, 0.88]


def test_the_size_is_limited(read, monkeypatch):
    monkeypatch.setattr(delimited, "LARGEST_FILE", 20)
    with pytest.raises(InputError, match="limit of 20 bytes"):
        read(CLEAN)


SERIES = pd.Series(VALUES, TIMES)
ARRAY = xr.DataArray(VALUES, {"time": TIMES})


@pytest.mark.parametrize(
    "fields",
    [
        {"times": np.array(TIMES), "values": torch.tensor(VALUES, dtype=torch.float64)},
        {"times": ["0", "1/2", 1.25, 3], "values": VALUES},
        {"values": (TIMES, VALUES)},
        {"values": np.array([TIMES, VALUES])},
        {"values": list(zip(TIMES, VALUES, strict=True))},
        {"values": SERIES},
        {"values": SERIES.to_frame()},
        {"values": SERIES.set_axis(pd.to_timedelta(TIMES, "s"))},
        {"values": SERIES.set_axis(pd.to_datetime(np.add(TIMES, 60), unit="s", utc=True))},
        {"values": pd.DataFrame({"t": TIMES, "a": VALUES}, index=[3, 4, 7, 9])},
        {"values": pd.DataFrame({"a": VALUES, "b": 0, "t": TIMES}), "columns": ["t", "a"]},
        {"values": ARRAY},
        {"values": ARRAY.expand_dims(site=[3]).to_dataset(name="a")},
    ],
)
def test_arrays_and_labelled_objects(fields):
    assert np.array(read_table(fields, NAMES)[0]).tolist() == [TIMES, VALUES]


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"values": VALUES}, "no clear table"),
        ({"values": [[0, 1], [2, 3]]}, "no clear table"),
        ({"values": pd.Series(VALUES)}, "only counts the rows"),
        ({"values": xr.DataArray(VALUES)}, "coordinate"),
        ({"times": TIMES, "values": VALUES[1:]}, "equal length"),
        ({"times": TIMES, "values": np.ma.masked_less(VALUES, 0)}, "entry 1 is not finite"),
        ({"times": TIMES, "values": np.array(VALUES) * 1j}, "real numbers"),
        ({"times": TIMES, "file": "a.csv"}, "either file"),
        ({"file": "missing.csv"}, "no such file"),
    ],
)
def test_objects_that_are_no_table(fields, message):
    with pytest.raises(InputError, match=message):
        read_table(fields, NAMES)
