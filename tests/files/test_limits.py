"""What is too large is refused before the work starts, with its cause."""

import pytest

import convalloc as ca
from convalloc.model import coefficients
from convalloc.problem_files import toml_reading
from tests.fieldwork import PROBLEMS

RETAIL = (PROBLEMS / "retail.toml").read_text("utf-8")
PROVINCES = PROBLEMS / "data" / "provinces.csv"


@pytest.fixture
def read(tmp_path):
    def read(text):
        (tmp_path / "p.toml").write_text(text, "utf-8")
        return ca.read_problem(tmp_path / "p.toml", data=PROVINCES)

    return read


OVERSIZED = {
    "arrays": ("min_n = " + "[" * 1000 + "]" * 1000, "nested more than 32"),
    "tables": ("min_n = " + "{a=" * 1000 + "1" + "}" * 1000, "nested more than 32"),
    "dotted tables": ("min_n = " + "{a.b.c.d=" * 30 + "1" + "}" * 30, "nested more than 32"),
    "digits": ("\nmin_n = " + "9" * 5000, "Line 2 has a number of more than 100 digits"),
    "hexadecimal": ("quota = 0x" + "f" * 5000, "more than 100 digits"),
    "key": ("a." * 100_000 + "a = 1", "dotted key of more than 32"),
    "quoted key": ("[" + '"a" . ' * 30_000 + "a]", "dotted key of more than 32"),
    "limits": ('[[constraint]]\nmeasure = "cv"\nmax = 0.1\n' * 10_000, "10,002 constraint tables"),
    "reports": ("report = [" + '{measure = "cv"},' * 10_001 + "]", "10,001 report tables"),
}


@pytest.mark.parametrize("name", OVERSIZED)
def test_a_problem_file_beyond_a_limit(read, name):
    text, cause = OVERSIZED[name]
    with pytest.raises(ca.InputError, match=f"p.toml: .*{cause}"):
        read(f"{text}\n{RETAIL}")


@pytest.mark.parametrize("quote", ['"', "'", '"""', "'''"])
def test_text_and_comments_may_hold_anything(quote):
    odd = "[{" * 50 + "a." * 50 + " " + "9" * 200
    assert toml_reading.loads(f"title = {quote}{odd}{quote} # {odd}") == {"title": odd}


def test_a_problem_file_of_too_many_bytes(read, monkeypatch):
    monkeypatch.setattr(toml_reading, "MOST_BYTES", len(RETAIL) - 1)
    with pytest.raises(ca.InputError, match="the limit for such a file"):
        read(RETAIL)


def test_coefficients_are_counted_before_they_are_built(read, monkeypatch):
    monkeypatch.setattr(coefficients, "MOST_ENTRIES", 20)
    assert len(read(RETAIL + "[scenarios.same]\n").subject_to) == 2
    with pytest.raises(ca.InputError, match="at least 40 coefficients; the limit is 20"):
        read(RETAIL + "[scenarios.wide]\nsd_factor = 1.1\n")
