"""Scenarios and types from files and grids."""

import numpy as np
import pytest

import contract_lab as cl
from contract_lab.environments import Finite, MoralHazard, NonlinearPricing


def types_in(tmp_path, text, encoding="utf-8", **options):
    path = tmp_path / "types.csv"
    path.write_bytes(text.encode(encoding))
    return cl.Screening(NonlinearPricing(), cl.Table(path, **options))


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("name,taste,weight\ncafé,1.5,3\nbar,2,1\n", {}),
        ("Our buyers\r\n\r\nSegment;Taste (EUR);Share\r\ncafé;1,5;75%\r\nbar;2;25%\r\n", {"encoding": "cp1252"}),
        (",weight,label,taste,notes\n0,3/4,café,1.5,few\n1,1/4,bar,2,many\n", {}),
        (
            "id\ttaste\tn\tshop\tage\n7\t1.5\t6\tcafé\t40\n9\t2\t2\tbar\t30\n",
            {"columns": ["taste", "shop"], "weights": "n"},
        ),
        ("taste\n1.5\n2\n", {"weights": [3, 1], "labels": ["café", "bar"]}),
    ],
)
def test_a_file_is_read_as_people_save_it(tmp_path, text, options):
    read = types_in(tmp_path, text, **options)
    assert {name: list(x) for name, x in read.types.items()} == {"taste": [1.5, 2]}
    assert read.weights.tolist() == [0.75, 0.25] and read.labels == ("café", "bar")


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("1,3\n2,1\n", "no header"),
        ("tatse,c\n1,1\n2,1\n", "column 'tatse' is no parameter of the model; did you mean 'taste'"),
        ("taste,Taste\n1,1\n2,3\n", "give each parameter that varies one column"),
        ("taste,weight\n1,1\n2,NA\n", "line 3 has 'NA'"),
        ("taste,weight\n1,1\n2,0\n", "line 3 has the weight 0"),
        ("taste,weight,share\n1,1,1\n2,1,1\n", "set weights to one of these"),
        ("name,taste\na,1\na,2\n", "line 3 repeats the label 'a'"),
        ("name,taste,weight\na,1,1\nb,2,4\nTotal,3,5\n", "line 4 is a summary"),
        ("taste[1]\n1\n2\n", "name one of its entries"),
        ("name,c\na,1\nb,-2\n", "types.c=-2.0: in type 'b': give a number above 0"),
    ],
)
def test_a_doubtful_file_is_refused_with_its_cure(tmp_path, text, words):
    with pytest.raises(cl.InputError) as refusal:
        assert types_in(tmp_path, text).members
    assert words in str(refusal.value) and refusal.value.key.startswith("types.")


def test_a_grid_takes_every_combination_and_reaches_into_parts():
    table = cl.Table(grid={"output": {"sigma": {"log": [1, 4, 3]}}}, paired={"c": np.array([1, 2]), "w_min": (0, 1)})
    read = cl.Robust(MoralHazard(), table).scenarios
    assert read["output.sigma"].tolist() == [1, 1, 2, 2, 4, 4]
    assert read["c"].tolist() == [1, 2] * 3 and read["w_min"].tolist() == [0, 1] * 3


def test_entries_that_are_not_named_keep_the_models_values():
    read = cl.Robust(Finite(), {"probabilities.1": [[0.5, 0.5]], "costs[1]": [2]}).scenarios
    assert read["probabilities"].tolist() == [[[0.6, 0.4], [0.5, 0.5]]] and read["costs"].tolist() == [[0, 2]]


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({}, "give either a CSV file, or axes"),
        ({"file": "a.csv", "grid": {"c": [1]}}, "give either a CSV file, or axes"),
        ({"grid": {"c": 1}}, r"scenarios.grid.c=1: give a list"),
        ({"grid": {"c": [1, 2]}, "weights": [1, 2]}, "the worst case takes none"),
        ({"grid": {"c": [1, 2]}, "labels": ["a"]}, "give 2 distinct labels"),
        ({"grid": {"costs": [[0, 1]], "costs.1": [2]}}, "another column sets this part of costs"),
    ],
)
def test_a_bad_table_is_refused(options, words):
    with pytest.raises(cl.InputError, match=words):
        cl.Robust(Finite(), cl.Table(**options))
