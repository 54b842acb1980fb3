import pytest
from helpers import write

from contract_lab import InputError
from contract_lab.environments.spreadsheets.sheet import read_column, read_sheet, read_table

LOSSES = [1.5, -2.25, 1300.0]
SAVED = {
    "plain": b"1.5\n-2.25\n1300\n",
    "byte-order mark": "loss\r\n1.5\r\n-2.25\r\n1.3E+03".encode("utf-8-sig"),
    "utf-16": "firm\tloss\nA\t1.5\nB\t\N{MINUS SIGN}2.25\nC\t1,300.00\n".encode("utf-16"),
    "semicolons": "Schäden, 2024;\n;\nFirma;Höhe\nA;1,5\n;\nB;-2,25\nC;1.300,00 €\nQuelle: intern;\n".encode("cp1252"),
    "one column of decimal commas": b"Losses, by firm\n\nloss\n1,5\n-2,25\n1300,0\n",
    "ragged decimal commas": b"1,5\r-2,25\r1300\r",
    "quoted": b'sep=,\n"firm, name","loss"\n"A, Inc","$1.50"\nB,(2.25)\nC,"1,300"\n',
    "empty margin": b",,\n,loss,\n,150%,\n,-2.25,\n,1300,\n",
}


@pytest.mark.parametrize("name", SAVED)
def test_a_column_is_read_however_it_was_saved(tmp_path, name):
    write(tmp_path / "a.csv", SAVED[name])
    assert read_column(tmp_path / "a.csv").tolist() == LOSSES


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (b"loss\n1\nn/a\n3\n", "line 3 has 'n/a'"),
        (b"loss\n#DIV/0!\n2\n3\n", "line 2 has '#DIV/0!'"),
        (b"loss\nabout 1.5\n2\n3\n", "line 2 has 'about 1.5'"),
        (b"loss\n1O.5\n2\n3\n", "line 2 has '1O.5'"),
        (b"firm,loss\nA,1\nB,\nC,2\n", "line 3 has an empty cell"),
        (b"firm;loss\nA;1,234\nB;2,345\n", "decimal or thousands"),
        (b"firm,loss\nA,1,5\nB,2,5\n", "more cells than the header"),
        (b"firm,loss\nA,1\nB,2\nTotal,3\n", "line 4 is a summary"),
        (b"year,loss\n2020,1.5\n2021,2\n", "set column to one of 'year', 'loss'"),
        (b"1,5\n2,5\n", "decimal marks"),
        (b"PK\x03\x04", "workbook"),
        (b"\n\n", "no rows of numbers"),
        (b"loss\n", "no rows of numbers"),
    ],
)
def test_a_doubtful_file_is_refused_with_the_cause(tmp_path, content, words):
    write(tmp_path / "a.csv", content)
    with pytest.raises(InputError, match=words):
        read_column(tmp_path / "a.csv")


def test_options_settle_what_a_file_leaves_open(tmp_path):
    write(tmp_path / "a.csv", "year;Loss\n2020;1,234\n2021;2,345\n")
    assert read_column(tmp_path / "a.csv", "loss", decimal=",").tolist() == [1.234, 2.345]
    assert read_column(tmp_path / "a.csv", 2, decimal=".").tolist() == [1234, 2345]
    write(tmp_path / "a.csv", "year,loss\n(AD),(EUR)\n2020,7\n")
    assert read_column(tmp_path / "a.csv", "loss").tolist() == [7]
    write(tmp_path / "a.csv", "1,5\n2,5\n")
    assert read_column(tmp_path / "a.csv", decimal=",").tolist() == [1.5, 2.5]


@pytest.mark.parametrize(
    ("content", "options", "header", "labels"),
    [
        ("1,2\n3,4\n", {}, None, None),
        ("1 2\n3  4\n", {}, None, None),
        ("Chances\n\naction;bad;good\nshirk;1;2\nwork;3;4,0\n", {}, ("bad", "good"), ("shirk", "work")),
        (",0,10\nshirk,1,2\nwork,3,4\n", {}, ("0", "10"), ("shirk", "work")),
        ("0,10\n1,2\n3,4\n", {"header": True}, ("0", "10"), None),
    ],
)
def test_a_table_may_name_its_rows_and_columns(tmp_path, content, options, header, labels):
    write(tmp_path / "a.csv", content)
    table = read_table(tmp_path / "a.csv", **options)
    assert (table.values.tolist(), table.header, table.labels) == ([[1, 2], [3, 4]], header, labels)


def test_a_sheet_of_names_keeps_its_text(tmp_path):
    write(tmp_path / "a.csv", "from,to\nAnn,Bo\nBo,Cy\n")
    sheet = read_sheet(tmp_path / "a.csv")
    assert (sheet.header, [row.cells for row in sheet.rows]) == (("from", "to"), [["Ann", "Bo"], ["Bo", "Cy"]])
