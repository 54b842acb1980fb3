"""Samples, tables of actions and edge lists, as people and programs save them."""

import numpy as np
import pandas as pd
import pytest
from helpers import write

from contract_lab import InputError
from contract_lab.environments import Finite, Team, outputs
from contract_lab.environments.action_tables import read_actions
from contract_lab.environments.spreadsheets import CsvFile, read_sample


@pytest.fixture
def saved(tmp_path):
    def save(content):
        write(tmp_path / "a.csv", content)
        return str(tmp_path / "a.csv")

    return save


@pytest.fixture
def sample(saved):
    def read(content, column=None, check_totals=True, **options):
        return read_sample(CsvFile(saved(content), **options), column, check_totals).tolist()

    return read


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
    "R": '"","x"\n"1",1.5\n"2",-2.25\n"3",1300\n',
    "pandas with its index": ",0\n0,1.5\n1,-2.25\n2,1300.0\n",
    "numpy": "# drawn with seed 3\n# damage\n1.5e+00\n-2.25e+00\n1.3e+03\n",
    "a title right above": "Hail damage by farm\ndamage\n1.5\n-2.25\n1300\n",
    "a quoted gap beneath a title": 'Hail\n""\ndamage\n1.5\n-2.25\n1300\n',
    "units": "farm,damage\n,EUR\nA,1.5\nB,-2.25\nC,1300\n",
    "two rows of names": "Where,What\nfarm,loss\nA,1.5\nB,-2.25\nC,1300\n",
    "dates and notes": "day,damage,notes\n2021-03-01,1.5,NA\n1/2,-2.25,total loss\n2021-03-09,1300,2\n\nPreliminary\n",
    "no header": "A,1.5\nB,-2.25\nC,1300\n",
    "a firm named Total": "firm,damage\nTotal,1.5\nTotal Care,-2.25\nTotalEnergies,1300\n",
    "an unknown code page": "farm,damage\nΑγρός,1.5\nΛόφος,-2.25\nΆλσος,1300\n".encode("cp1253"),
}


@pytest.mark.parametrize("name", SAVED)
def test_a_column_is_read_however_it_was_saved(sample, name):
    assert sample(SAVED[name]) == LOSSES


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
        ("0\n4.5\n2.25\n", "line 1 .* may be a header.*header=true"),
        ("farm,2021\nA,4.5\nB,2.25\nC,0.5\n", "line 1 .* may be a header"),
        (",4.5\nB,2.25\nC,1\n", "line 1 .* may be a header"),
        ('loss\n4.5\n""\n2.25\n', "line 3 has 'NA'"),
        ("farm,loss\nA,1\nB,2\nC,\n", "line 4 has an empty cell"),
        ("farm,loss\nA,1\nB,2\nHill of the Ravens,\n", "line 4 has an empty cell"),
        ("farm,loss\nA,(see note)\nB,2\nC,5\n", "line 2 has '.see note"),
        ("farm,loss\nA,4\nB,2\nC,9\n\nMin,2\nMax,9\n", "line 6 is a summary"),
        ("sex,loss\nM,\nF,2\nM,5\n", "line 2 has an empty cell"),
        ("A,\nB,1\nC,2\n", "line 1 has an empty cell"),
        ('farm,loss\nA,1\n",2\n",4\n', "line 3 is not valid CSV"),
        ("year,loss\n2020,4 t\n2021,5 t\n", "set column"),
        (b"PK\x03\x04", "workbook"),
        (b"\n\n", "no rows of numbers"),
        (b"loss\n", "no rows of numbers"),
    ],
)
def test_a_doubtful_file_is_refused_with_the_cause(sample, content, words):
    with pytest.raises(InputError, match=words):
        sample(content)


@pytest.mark.parametrize("cell", ["NaN", "NA", "-inf", "#DIV/0!", "12.5 (est.)", "about 12", "<5", "-", "unknown"])
@pytest.mark.parametrize(
    ("content", "column", "line"),
    [
        ("farm,hail\nA,{0}\nB,{0}\nC,1\nD,2\n", None, 2),
        ("id,hail\n1,{0}\n2,1\n3,5\n", "hail", 2),
        ("hail\n\n{0}\n1\n2\n", None, 3),
        ("A,{0}\nB,1\nC,2\n", 2, 1),
        ("{0}\n1\n2\n", None, 1),
        ("farm,hail\nA,1\nB,2\n\n,{0}\n", None, 5),
    ],
)
def test_a_spoilt_row_is_never_taken_for_a_heading_or_a_note(sample, cell, content, column, line):
    with pytest.raises(InputError, match=f"line {line} has"):
        sample(content.format(cell), column)


@pytest.mark.parametrize(
    ("rows", "line"),
    [
        ("1,A,30\n2,B,12\n,Total,42", 4),
        ("1,A,30\n2,B,12\n3,Total damage,45", 4),
        ("0,All farms,42\n1,A,30\n2,B,12", 2),
        ("1,A,30\n2,B,12\n3,Subtotal,42\n4,C,70\n5,D,1\n6,Subtotal,71", 4),
        ("1,A,30\n2,B,12\n3,Mean hail,21\n4,n,2", 4),
        ("1,A,30\n2,B,12\n3,Итого,42", 4),
        ("1,A,30.25\n2,B,12.5\n3,Yhteensä,42.75", 4),
        ("1,A,30\n2,B,12\n,,42", 4),
    ],
)
def test_a_total_is_refused_wherever_it_stands(sample, rows, line):
    content = f"id,farm,hail\n{rows}\n"
    with pytest.raises(InputError, match=f"line {line} .*total.*check_totals=false"):
        sample(content, "hail")
    assert len(sample(content, "hail", check_totals=False)) == rows.count("\n") + 1


def test_what_only_resembles_a_total_or_a_header_is_data(sample):
    assert sample("1\n2\n3\n6\n") == [1, 2, 3, 6]
    assert sample("0\n0\n12.5\n3\n") == [0, 0, 12.5, 3]
    assert sample("kind,paid\ndent,3\ntotal loss,90\ndent,4\ntotal loss,80\n") == [3, 90, 4, 80]


def test_options_settle_what_a_file_leaves_open(sample, saved):
    assert sample("year;Loss\n2020;1,234\n2021;2,345\n", "loss", decimal=",") == [1.234, 2.345]
    assert sample("year;Loss\n2020;1,234\n2021;2,345\n", 2, decimal=".") == [1234, 2345]
    assert sample("year,loss\n(AD),(EUR)\n2020,7\n", "loss") == [7]
    assert sample("1,5\n2,5\n", decimal=",") == [1.5, 2.5]
    assert sample("farm,2020,2021\nA,1,2\nB,3,5\n", 2021) == [2, 5]
    assert sample("αγρός,ζημία\nA,1\nB,3\n".encode("cp1253"), "ζημία", encoding="cp1253") == [1, 3]
    for header, deviations in ((True, [-3, 3]), (False, [-4, -1, 5])):
        assert outputs.Empirical(file=saved("0\n3\n9\n"), header=header).sample.deviations.tolist() == deviations


@pytest.mark.parametrize(("encoding", "words"), [("klingon", "is unknown"), ("ascii", "not text in ascii")])
def test_a_wrong_encoding_is_refused(sample, encoding, words):
    with pytest.raises(InputError, match=words):
        sample("Höhe\n1\n2\n", encoding=encoding)


CHANCES, LABELS = ((0.75, 0.25), (0.125, 0.875)), ("rest", "toil")


@pytest.mark.parametrize(
    ("content", "costs", "labels"),
    [
        ("0.75 0.25\n0.125  0.875\n", None, None),
        ("3/4,1/4\n1/8,7/8\n", None, None),
        ("Chances\n\naction;bad;good\nrest;0,75;0,25\ntoil;1/8;7/8\n", None, LABELS),
        (",0,10\nrest,0.75,0.25\ntoil,0.125,0.875\n", None, LABELS),
        ("Action,-5,10\nrest,0.75,0.25\ntoil,0.125,0.875\n", None, LABELS),
        ("effort,bad,good,Cost (EUR)\n1,0.75,0.25,0\n2,0.125,0.875,3\n", (0, 3), ("1", "2")),
        ("level,cost,bad,good\n0,0,0.75,0.25\n1,3,0.125,0.875\n", (0, 3), None),
        ("bad,cost,good,action\n0.75,0,0.25,rest\n0.125,3,0.875,toil\n", (0, 3), LABELS),
        ('"","plan","cost","bad","good"\n"1","rest",0,0.75,0.25\n"2","toil",3,0.125,0.875\n', (0, 3), LABELS),
        (",0,1\n0,0.75,0.25\n1,0.125,0.875\n", None, None),
        ("action,bad,good,why\nrest,0.75,0.25,reward\ntoil,0.125,0.875,\n", None, LABELS),
        ("action,bad,good\nrest,0.75,0.25,,from the survey\ntoil,0.125,0.875\n", None, LABELS),
        ("action,bad,good,notes\nrest,0.75,0.25,2 days\ntoil,0.125,0.875,\n,,,ask Bo\n", None, LABELS),
        ("action,hours,bad,good\nrest,0,0.75,0.25\ntoil,40,0.125,0.875\n", None, LABELS),
        ("action,none,total\nrest,0.75,0.25\ntoil,0.125,0.875\n", None, LABELS),
        ("action,bad,good,sum\nrest,0.75,0.25,1\ntoil,0.125,0.875,1\n", None, LABELS),
        (",cost,bad,good\neffort,0,0.75,0.25\nmore,3,0.125,0.875\n", (0, 3), ("effort", "more")),
    ],
)
def test_a_table_of_actions_is_read_by_its_names(saved, content, costs, labels):
    table = read_actions(saved(content))
    assert (table.probabilities, table.costs, table.labels) == (CHANCES, costs, labels)


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("action,bad,good\nrest,NA,NA\ntoil,0.5,0.5\n", "line 2 has 'NA'"),
        ("action,bad,good\nrest,0.5,0.5\ntoil,,\n", "line 3 has an empty cell"),
        ("plan,bad,good\neffort,0.5,0.4\ntoil,0.5,0.5\n", "line 2 sums to 0.9"),
        ("action,bad,fair,good\nrest,0.5,0.5,0\ntoil,0.5,0.5,0\nreward,0,1,\n", "line 4 has an empty cell"),
        ("action,bad,good\nrest,1,0\ntoil,0,1\nAverage,0.5,0.5\nreward,0,1\n", "line 4 is a summary"),
        (",0.5\n0.25,0.75\n", "line 1 has an empty cell"),
        ("10,20\n0.5,0.5\n0.25,0.75\n", "line 1 .*header=true"),
        ("0,1\n0.5,0.5\n0.25,0.75\n", "line 1 .*header=true"),
        ("outcome,reward,rest,toil\nbad,0,0.75,0.125\ngood,9,0.25,0.875\n", "a row of chances for each action"),
    ],
)
def test_a_doubtful_table_of_actions_is_refused(saved, content, words):
    with pytest.raises(InputError, match=words):
        read_actions(saved(content))


def test_the_header_key_or_the_number_of_costs_settles_a_first_row(saved):
    file = saved("0,1\n0.5,0.5\n0.25,0.75\n")
    assert Finite(file=file, rewards=(0, 1), costs=(0, 1), header=True).action().values.tolist() == [0, 1]
    assert Finite(file=file, rewards=(0, 1), costs=(0, 1, 2)).action().values.tolist() == [0, 1, 2]


@pytest.mark.parametrize(
    ("encoding", "labels"),
    [
        ("cp1252", ("Müßiggang", "très élevé")),
        ("cp1251", ("Отдых", "тяжёлый труд")),
        ("gbk", ("偷懒", "努力工作")),
        ("cp932", ("怠ける", "働く")),
        ("cp949", ("태만", "노력")),
    ],
)
def test_labels_are_read_in_their_code_page(saved, encoding, labels):
    content = "action,bad,good\n{},0.75,0.25\n{},0.125,0.875\n".format(*labels)
    assert read_actions(saved(content.encode(encoding))).labels == labels


@pytest.mark.parametrize(("encoding", "labels"), [("gbk", ("低", "高")), ("cp1250", ("lenistwo", "wysiłek"))])
def test_labels_in_an_unclear_code_page_need_its_name(saved, encoding, labels):
    file = saved("action,cost,a,b\n{},0,1,0\n{},1,0,1\nreward,,0,9\n".format(*labels).encode(encoding))
    with pytest.raises(InputError, match="set encoding"):
        Finite(file=file)
    assert Finite(file=file, encoding=encoding).action().labels == labels
    assert Finite(file=file, labels=LABELS).action().labels == LABELS


PLAIN, WEIGHTED = [[1, 2, 1], [3, 0, 1]], [[1, 2, 0.5], [3, 0, 4]]


@pytest.mark.parametrize(
    ("content", "options", "links"),
    [
        ("1,2\n3,0\n", {}, PLAIN),
        ("# Nodes: 4 Edges: 2\n# FromNodeId\tToNodeId\n1\t2\n3\t0\n", {}, PLAIN),
        ("# to from\n2 1\n0 3\n", {}, PLAIN),
        ("0 1\n3 0\n", {}, [[0, 1, 1], [3, 0, 1]]),
        ("edge_id,from,to,year\n1,1,2,2020\n2,3,0,2021\n", {}, PLAIN),
        ("Weight,Target,Type,Source\n0.5,2,Directed,1\n4,0,Directed,3\n", {}, WEIGHTED),
        ("neighbour,distance,agent,weight\n2,7,1,0.5\n0,9,3,4\n", {}, WEIGHTED),
        ('"","V1","V2"\n"1",1,2\n"2",3,0\n', {}, PLAIN),
        ("von;nach;Gewicht\n1;2;0,5\n3;0;4\n", {}, WEIGHTED),
        ("agent,other agent,w\n1,2,0.5\n3,0,4\n", {}, WEIGHTED),
        ("id,peer\n1,2\n3,0\n", {}, PLAIN),
        ("first,1,2\nsecond,3,0\n", {}, PLAIN),
        ("0,1\n1,2\n3,0\n", {"header": True}, PLAIN),
        ("from,to,km\n1,2,0.5\n3,0,4\n", {"columns": ["from", "to", "km"]}, WEIGHTED),
        ("9,2,1\n9,0,3\n", {"columns": [3, 2]}, PLAIN),
        ("i;j;w\n1;2;0,500\n3;0;4,000\n", {"decimal": ","}, WEIGHTED),
    ],
)
def test_an_edge_list_is_read_by_its_names(saved, content, options, links):
    assert Team(size=4, edges=saved(content), **options).links.tolist() == links


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("0,1\n1,2\n3,0\n", "line 1 .* may be a header"),
        ("from,to,km\n1,2,7\n3,0,4\n", "in columns"),
        ("lfd,von,nach\n0,1,2\n1,3,0\n", "in columns"),
        ("from,to\nNA,NA\n1,2\n", "line 2 has 'NA'"),
        ("from,to\n1,2\n3\n", "line 3 has an empty cell"),
        ("from,to,weight\n1,2,strong\n3,0,weak\n", "line 2 has 'strong'"),
        ("from,to\nAnn,Bo\nBo,Cy\n", "line 2 has 'Ann'"),
        ("from,to\n1,2\n3,4\n", "line 3 joins 3 and 4.*from 0 to 3"),
    ],
)
def test_a_doubtful_edge_list_is_refused(saved, content, words):
    with pytest.raises(InputError, match=words):
        Team(size=4, edges=saved(content))


@pytest.mark.parametrize("index", [True, False])
@pytest.mark.parametrize("style", [{}, {"sep": ";", "decimal": ","}, {"sep": "\t", "quoting": 2}])
def test_what_pandas_writes_is_read_back(saved, sample, index, style):
    rng = np.random.default_rng(0)
    losses, chances = rng.lognormal(5, 2, 50), rng.dirichlet(np.ones(4), 6)
    assert sample(pd.Series(losses).to_csv(index=index, **style), header=True) == losses.tolist()
    table = read_actions(saved(pd.DataFrame(chances).to_csv(index=index, **style)))
    assert np.array_equal(table.probabilities, chances)
