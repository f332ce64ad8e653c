import codecs
import csv

from torchfpk.result.spreadsheet import write_csv


def test_text_stays_text_and_numbers_stay_numbers(tmp_path):
    formulas = ["=1+1", "-sin(x)", "+x", "@x", " =x", "\tx"]
    plain = ["-0.5", "-1e-3", 'a, "b"\nc', "\N{GREEK SMALL LETTER ETA}", "x-1"]
    rows = [{"=key": value} for value in (*formulas, *plain, -2.5, "caf\udce9")]
    write_csv([*rows, {"other": None}], tmp_path / "table.csv")
    assert (tmp_path / "table.csv").read_bytes().startswith(codecs.BOM_UTF8)
    with open(tmp_path / "table.csv", newline="", encoding="utf-8-sig") as file:
        header, *lines = csv.reader(file)
    assert header == ["'=key", "other"]
    marked = [f"'{text}" for text in formulas]
    assert [line[0] for line in lines] == [*marked, *plain, "-2.5", "caf\\udce9", ""]
