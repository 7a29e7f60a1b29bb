"""Sources, and CSV files as people save them."""

import gzip
from datetime import date, datetime

import pandas
import polars
import pyarrow
import pyarrow.parquet
import pytest

from dagrun.tables import read_table
from dagrun.tables.errors import TableError, TableUnavailable
from dagrun.tables.reading import csv_files, inference

CLEAN = "zip,name,amount,day\n01234,Café,1234.5,2026-01-31\n98765,Ünal,7.25,2026-02-01\n"
EXPECTED = [
    {"zip": "01234", "name": "Café", "amount": 1234.5, "day": date(2026, 1, 31)},
    {"zip": "98765", "name": "Ünal", "amount": 7.25, "day": date(2026, 2, 1)},
]
GERMAN = "zip;name;amount;day\n01234;Café;1.234,5;31.01.2026\n98765;Ünal;7,25;01.02.2026\n"
SAME = {
    "clean": CLEAN,
    "bom": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 with no mark": CLEAN.encode("utf-16-be"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "tabs": CLEAN.replace(",", "\t"),
    "semicolons and decimal commas": GERMAN,
    "excel's hint": "sep=;\n" + GERMAN,
    "blank rows": "\n" + CLEAN.replace("\n", "\n\n,,,\n"),
    "title": "Sales report\n\n" + CLEAN,
    "padded title": "Sales report,,,\n,,,\n" + CLEAN,
    "spaces": CLEAN.replace(",", " , "),
    "last delimiter": CLEAN.replace("\n", ",\n"),
    "repeated header": CLEAN.replace("\n98765", "\nzip,name,amount,day\n98765"),
}


@pytest.fixture(params=["small", "large"])
def _by_size(request, monkeypatch):
    """A large file is judged by its first rows, and must come out the same."""
    if request.param == "large":
        monkeypatch.setattr(csv_files, "LARGE_BYTES", 0)
        monkeypatch.setattr(inference, "SAMPLE_ROWS", 1)


@pytest.mark.usefixtures("_by_size")
@pytest.mark.parametrize("variant", SAME)
def test_a_file_gives_the_clean_files_result(write, variant):
    assert read_table(write("a.csv", SAME[variant])).to_pylist() == EXPECTED


@pytest.mark.parametrize(
    ("content", "message", "options", "expected"),
    [
        (CLEAN.encode("cp1252"), r"a.csv:2: byte 0xE9.*`encoding`", {"encoding": "cp1252"}, None),
        (CLEAN + "Total,,1241.75,\n", "looks like a total.*`footer: 1`", {"footer": 1}, None),
        ("Printed,2026-02-02\n" + CLEAN, "`skip`", {"skip": 1}, None),
        (
            "d\n01/02/2026\n",
            "tells the day from the month.*`date_format`",
            {"date_format": "%d/%m/%Y"},
            [{"d": date(2026, 2, 1)}],
        ),
        ("a;n\nx;1.234\n", "group thousands.*`decimal`", {"decimal": ","}, [{"a": "x", "n": 1234}]),
        (
            "n\n1.5\n2.5\ntbd\n",
            "also 'tbd'.*`nulls`",
            {"nulls": "tbd"},
            [{"n": 1.5}, {"n": 2.5}, {"n": None}],
        ),
        ("1,2\n", "`header`", {"header": False}, [{"column1": 1, "column2": 2}]),
    ],
)
def test_a_doubtful_file_names_the_option_that_settles_it(
    write, content, message, options, expected
):
    with pytest.raises(TableError, match=message):
        read_table(write("a.csv", content))
    assert read_table("a.csv", **options).to_pylist() == (expected or EXPECTED)


@pytest.mark.usefixtures("_by_size")
@pytest.mark.parametrize(
    ("texts", "values"),
    [
        (["1", "007"], ["1", "007"]),
        (["1", "2.5"], [1.0, 2.5]),
        (["1", "NA"], [1, None]),
        (["1", " 2 "], [1, 2]),
        (["DE", "NA"], ["DE", "NA"]),
        (["1", "12345678901234567890"], ["1", "12345678901234567890"]),
        (["1", "1_000"], ["1", "1_000"]),
        (["1.5", "01.5"], ["1.5", "01.5"]),
        (["01/02/2026", "13/02/2026"], [date(2026, 2, 1), date(2026, 2, 13)]),
        (["2026-01-01", "2026-01-02 10:00"], [datetime(2026, 1, 1), datetime(2026, 1, 2, 10)]),
    ],
)
def test_every_row_has_a_say_in_a_columns_type(write, texts, values):
    write("a.csv", "k,v\n" + "".join(f"x,{text}\n" for text in texts))
    assert read_table("a.csv")["v"].to_pylist() == values


def test_amounts_with_a_unit_stay_text_with_a_warning(write, rows, caplog):
    assert rows(write("a.csv", "a,b\n$1.50,12 %\n")) == [("$1.50", "12 %")]
    assert caplog.text.count("because of the unit") == 2


def test_each_format_and_a_glob(write, step, rows):
    write("in/a.csv", "id,zip\n1,007\n")
    write("in/b.csv.gz", gzip.compress(b"zip;id\n008;2\n"))
    write("a.jsonl", '\ufeff{"id": 1, "zip": "007"}\n\n{"id": 2, "zip": "008"}\n')
    pyarrow.parquet.write_table(read_table("a.jsonl"), "a[1].parquet")
    summary = step("a.jsonl", target="lake/t")
    for source in ("in", "in/*.csv*", "a.jsonl", "a[1].parquet", "lake/t", summary):
        assert rows(read_table(source)) == [(1, "007"), (2, "008")], source


def test_frames_with_types_that_a_table_lacks(rows):
    assert rows(read_table(pandas.DataFrame({"band": pandas.cut([1], [0, 2])}))) == [("(0, 2]",)]
    with pytest.raises(TableError, match="column 'id' has the type Int128"):
        read_table(polars.DataFrame({"id": polars.Series([1], dtype=polars.Int128)}))


def test_tables_from_python(rows):
    columns = {"a": [1, 2]}
    for table in (columns, [{"a": 1}, {"a": 2}], pyarrow.table(columns), pandas.DataFrame(columns)):
        assert rows(read_table(table)) == [(1,), (2,)]
    frames = [polars.DataFrame({"a": [1]}), pandas.DataFrame({"a": [2]})]
    assert (rows(read_table(frames[0])), rows(read_table(frames))) == ([(1,)], [(1,), (2,)])
    assert read_table([], types={"a": "int"}).schema == pyarrow.schema({"a": pyarrow.int64()})


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.csv", "", "is empty"),
        ("a.csv", "a,b\n1,2\n3\n", "a.csv:3: this row has 1 field"),
        ("a.csv", 'a,b\n1,"2\n', "a.csv:2: a quote is not closed"),
        ("a.csv", "a,A\nx,y\n", "two columns are named 'A'"),
        ("a.csv", b"PK\x03\x04rest", "workbook"),
        ("a.jsonl", '{"a": 1}\n{"a": \n', "a.jsonl:2: this line is not valid JSON"),
        ("a.parquet", "not parquet at all", "a.parquet"),
        ("a.dat", "a\n1\n", "Set `format`"),
    ],
)
def test_a_broken_file_is_named(write, name, content, message):
    with pytest.raises(TableError, match=message):
        read_table(write(name, content))


def test_a_missing_file_may_be_retried(write):
    write("orders.csv", CLEAN)
    with pytest.raises(TableUnavailable, match=r"no table at order\.csv\. Did you mean 'orders"):
        read_table("order.csv")


def test_a_stated_type_never_alters_a_value(write):
    with pytest.raises(TableError, match=r"'1\.5', which does not fit int"):
        read_table(write("a.csv", "k,n\nx,1.5\n"), types={"n": "int"})
    with pytest.raises(TableError, match=r"'1\.5', which BIGINT cannot hold"):
        read_table([{"n": 1.5}], types={"n": "int"})
