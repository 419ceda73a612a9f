from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import convalloc as ca
from convalloc.errors import DataError
from convalloc.tables import ranges
from convalloc.tables.notation import number_in
from convalloc.tables.numbers import parse_numbers
from convalloc.tables.table import Table

DTYPES = [object, "str", "string[python]", "category"]


def parse(texts, decimal, dtype="str"):
    return parse_numbers(pd.Series(texts, dtype=dtype), decimal)


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize(
    ("text", "decimal", "value"),
    [
        ("1.234", ".", 1.234),
        ("1.234", ",", 1234),
        ("1,234", ".", 1234),
        ("1,234", ",", 1.234),
        ("0,125", None, 0.125),
        ("-0.125", None, -0.125),
        ("1234,567", None, 1234.567),
        ("1,234,567", None, 1234567),
        ("1.000.000", None, 1e6),
        ("1.234,5", None, 1234.5),
        ("12,34,567.5", None, 1234567.5),
        ("1 234,567", None, 1234.567),
        ("1\xa0034\u202f567", None, 1034567),
        ("1'234.5", None, 1234.5),
        ("1\u2019234", ",", 1234),
        ("\u22121,5", None, -1.5),
        ("1,234E+05", None, 123400),
        (" +.5 ", None, 0.5),
        ("1.1%", ".", 0.011),
        ("7,3\xa0%", ",", 0.073),
        ("'12", ".", 12),
        ('="012"', ".", 12),
        ("-$1,200.50", None, -1200.5),
        ("12,5 €", None, 12.5),
        ("\uff11\uff12", ".", 12),
    ],
)
def test_notations(text, decimal, value, dtype):
    values, empty = parse([text, "7"], decimal, dtype)
    assert values.tolist() == [value, 7]
    assert not empty.any()


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("text", ["", " ", "NA", ".", ".a", "NULL", "\\N", None])
def test_missing_values_are_empty(text, dtype):
    values, empty = parse(["1.5", text], ".", dtype)
    assert values[0] == 1.5
    assert np.isnan(values[1])
    assert empty.tolist() == [False, True]


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("decimal", [".", ",", None])
@pytest.mark.parametrize(
    "text",
    [
        "inf",
        "-Infinity",
        "nan",
        "NaN",
        "1e999",
        "#N/A",
        "-",
        "1_000",
        "0x10",
        "1e",
        "10²",
        "<5",
        "(12)",
        "1.2.3",
        "1,2,3",
        "1;2",
        "TRUE",
        "%",
        "12 34",
        "1\n2",
        "5 kg",
    ],
)
def test_other_text_is_neither_a_number_nor_empty(text, decimal, dtype):
    values, empty = parse([text, "1"], decimal, dtype)
    assert not np.isfinite(values[0])
    assert not empty[0]


@pytest.mark.parametrize("text", ["1,234", "12.500", "100,000"])
def test_an_ambiguous_column_names_the_key(text):
    with pytest.raises(DataError, match=rf"'{text}' \(data row 2\) is ambiguous.*decimal = \",\""):
        parse(["12", text], None)


def test_one_clear_value_settles_a_column():
    assert parse(["1,234", "0,5"], None)[0].tolist() == [1.234, 0.5]
    assert parse(["1,234", "0.5"], None)[0].tolist() == [1234, 0.5]


@pytest.mark.parametrize(
    ("texts", "decimal", "message"),
    [
        (["0.5", "0,5"], None, "in one way"),
        (["0.5", "0,5"], ".", "not a number with a decimal point"),
        (["0.125"], ",", "not a number with a decimal comma"),
        (["$5", "5 €"], ".", "one currency"),
    ],
)
def test_mixed_notations_are_refused(texts, decimal, message):
    with pytest.raises(DataError, match=message):
        parse(texts, decimal)


def test_stored_numbers_ignore_the_decimal_mark():
    values, empty = parse(["1.234", 1.234, Decimal("0.1"), 3, None, [1]], ",", object)
    assert values[:4].tolist() == [1234, 1.234, 0.1, 3]
    assert empty.tolist() == [False] * 4 + [True, False]


def test_text_in_a_table_from_python_has_a_decimal_point():
    table = Table({"x": ["1.234"], "y": ["0,5"], "z": ["1,234"]})
    assert table.numbers("x", ranges.FINITE)[0] == 1.234
    assert table.numbers("y", ranges.FINITE)[0] == 0.5
    with pytest.raises(DataError, match="ambiguous"):
        table.numbers("z", ranges.FINITE)


@settings(derandomize=True, deadline=None)
@given(st.from_regex(r"-?[0-9]{1,20}\.[0-9]{1,25}(e-?[0-9]{1,2})?", fullmatch=True))
def test_every_route_rounds_as_python_does(text):
    for dtype in DTYPES:
        for others in ([], ["NA"], ["5%"]):
            assert parse([text, *others], ".", dtype)[0][0] == float(text)
            assert parse([text.replace(".", ","), *others], ",", dtype)[0][0] == float(text)


@settings(derandomize=True, deadline=None, max_examples=300)
@given(st.text("0012.,' -e%", min_size=1, max_size=9))
def test_a_value_is_refused_exactly_when_it_reads_two_ways(text):
    readings = {number_in(text, mark) for mark in ".,"} - {None}
    if len(readings) == 2:
        with pytest.raises(DataError, match="ambiguous"):
            parse([text], None)
    else:
        np.testing.assert_equal(parse([text], None)[0][0], readings.pop() if readings else np.nan)


@pytest.fixture
def read(tmp_path):
    def read(text):
        (tmp_path / "table.csv").write_text(text)
        return ca.read_table(tmp_path / "table.csv")

    return read


@pytest.mark.parametrize(
    "text",
    [
        'id,N,sd\na,"1,333","2,500"\nb,"909",7\n',
        "id;N;sd\na;1.333;2.500\nb;909;7\n",
        "id;N;sd\na;1,333;2,500\nb;909;7\n",
        "id\tN\tsd\na\t1.333\t2.500\nb\t909\t7\n",
    ],
)
def test_sizes_are_whole_and_so_settle_the_mark(read, text):
    strata = ca.Strata(read(text), id="id", size="N", variables={"y": (1, "sd")})
    assert (strata.size.tolist(), strata.sd("y").tolist()) == ([1333, 909], [2500, 7])


@pytest.mark.parametrize("text", ["id\tN\na\t12.000\n", "id;N;x;y\na;1.333;0,5;0.5\n"])
def test_sizes_settle_nothing_that_reads_both_ways(read, text):
    with pytest.raises(DataError, match="ambiguous"):
        ca.Strata(read(text), id="id", size="N")


def test_an_allocation_may_group_its_thousands(read):
    strata = ca.Strata({"id": ["a", "b"], "N": [5000, 90]}, id="id", size="N")
    problem = ca.Problem(strata, minimize=ca.SampleSize())
    assert problem.evaluate(read('id,n\na,"1,333"\nb,9\nTotal,"1,342"\n')).sample_size == 1342
    with pytest.raises(DataError, match="ambiguous"):
        problem.evaluate(read("id;n\na;1,333\nb;9\n"))
