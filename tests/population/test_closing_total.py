import pytest

from convalloc.errors import DataError
from convalloc.population.strata import Strata


def strata(label, size, **columns):
    table = columns | {"id": ["a", "b", "c", label], "N": [100, 200, 400, size]}
    return Strata(table, id="id", size="N")


def frame(*last):
    rows = [("Acme", "x", 10), ("Bolt", "x", 20), ("Core", "y", 45), last]
    table = dict(zip(["firm", "industry", "sales"], zip(*rows, strict=True), strict=True))
    return Strata.from_frame(table, strata="industry", variables="sales")


@pytest.mark.parametrize(
    "label",
    [
        "Total",
        "TOTAL:",
        "Totale",
        "Totaal",
        "Gesamt",
        "Summe",
        "Insgesamt",
        "Suma",
        "Yhteensä",
        "Grand Total",
        "Total, Canada",
        "Sum",
        "All strata",
        "",
        None,
    ],
)
def test_a_total_is_left_out_with_a_notice(label):
    read = strata(label, 700)
    assert read.labels.tolist() == ["a", "b", "c"]
    assert "data row 4" in read.notices[0]
    assert "left out" in read.notices[0]


@pytest.mark.parametrize("size", [701, None, "-"])
def test_a_total_may_be_rounded_or_have_no_size(size):
    assert len(strata("Total", size)) == 3


def test_the_word_may_stand_in_another_column():
    assert len(strata("99", 700, region=["N", "N", "S", "Total"])) == 3
    assert len(strata("99", 50, firm=["Acme", "Bolt", "Core", "Total"])) == 4


def test_a_total_may_open_the_table():
    read = Strata({"id": ["Total", "a", "b"], "N": [30, 10, 20]}, id="id", size="N")
    assert read.labels.tolist() == ["a", "b"]


@pytest.mark.parametrize("label", ["Sum", "All", "Suma", "Total care", "Canada"])
@pytest.mark.parametrize("size", [50, 500, 5000])
def test_a_stratum_that_is_no_sum_stays(label, size):
    read = strata(label, size)
    assert len(read) == 4
    assert read.notices == ()


@pytest.mark.parametrize(("label", "size"), [("Canada", 700), ("Total", 50)])
def test_a_doubtful_row_stays_with_a_notice(label, size):
    read = strata(label, size)
    assert read.labels[-1] == label
    assert "was kept" in read.notices[0]


@pytest.mark.parametrize("size", [500, 900])
def test_a_total_that_does_not_add_up_is_refused(size):
    with pytest.raises(DataError, match=f"its size is {size} and the other rows add up to 700"):
        strata("Total", size)


def test_small_coincidences_pass_quietly():
    assert Strata({"id": list("abc"), "N": [10, 20, 30]}, id="id", size="N").notices == ()
    assert len(Strata({"id": ["Some", "All"], "N": [10, 10]}, id="id", size="N")) == 2
    assert len(Strata({"id": ["Total"], "N": [10]}, id="id", size="N")) == 1


@pytest.mark.parametrize(
    "last",
    [("Total", "", 75), ("", "Total", 75), ("", "", 75), ("Total", "-", 75), ("", "Total", None)],
)
def test_a_frame_loses_its_total(last):
    read = frame(*last)
    assert read.size.tolist() == [2, 1]
    assert "left out" in read.notices[0]


@pytest.mark.parametrize(
    "last", [("Total", "y", 900), ("Total", "oil", 900), ("Total", "y", 75), ("Elf", "Total", 9)]
)
def test_a_company_called_total_stays(last):
    assert frame(*last).size.sum() == 4


def test_a_unit_without_a_stratum_is_not_dropped():
    with pytest.raises(DataError, match="expected a label"):
        frame("Total", "", 900)
