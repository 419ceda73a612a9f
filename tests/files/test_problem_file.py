import pytest

import convalloc as ca
from tests.fieldwork import PROBLEMS, provinces, with_fieldwork

RETAIL = (PROBLEMS / "retail.toml").read_text("utf-8")
HEAD = RETAIL[: RETAIL.index("[minimize]")]


@pytest.fixture
def read(tmp_path):
    (tmp_path / "data").mkdir()
    provinces(before=50).to_csv(tmp_path / "data" / "provinces.csv", index=False)

    def reader(text, encoding="utf-8"):
        (tmp_path / "p.toml").write_bytes(text.encode(encoding))
        return ca.read_problem(tmp_path / "p.toml")

    return reader


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_file_saved_on_windows(read, encoding):
    text = RETAIL.replace('"data/provinces.csv"', r"'data\provinces.csv'").replace(
        "Canada's", "Québec's"
    )
    problem = read(text.replace("\n", "\r\n"), encoding)
    assert problem.title.startswith("Québec")
    assert problem.solve().objective == pytest.approx(3444.507085)


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        (
            'by = "province"',
            'bye = "province"',
            r"\[\[constraint\]\] 'provinces': Unknown key 'bye'. Did you mean 'by'",
        ),
        ("[minimize]", "[minimise]", "Did you mean 'minimize'"),
        ('size = "N"', "", r"In \[strata\]: the key size is missing"),
        ('size = "N"', 'size = "N"\nmin_n = 1', "min_n belongs at the top"),
        ('sd = "sd"', 'std = "sd"', r"In \[variables.sales\]: Unknown key 'std'"),
        ('sd = "sd"', "", "needs an sd"),
        ('mean = "mean"', "", "needs the mean of 'sales'"),
        ('"sample_size"', '"samplesize"', "Did you mean 'sample_size'"),
        ('"6%"', "6", "Limit 'canada'.*write 0.15"),
        ('"6%"', "6%", 'Put a percentage in quotes, as "15%"'),
        ('"6%"', "0,06", "decimal point"),
        ('"6%"', "true", "max must be text or a number or a table"),
        ('"6%"', "nan", "from 0 to 1"),
        ('max = "6%"', 'min = "6%"', "not a convex request"),
        ('max = "6%"', "", "Give max, min"),
        ('max = "6%"', 'max = "6%"\nq = 1', "key q has no effect"),
        ('max = "6%"', 'max = "6%"\nrho = 0.1', "estimator 'model_assisted' or 'eblup'"),
        ('max = "6%"', 'max = "6%"\nweights = 2', "weights need combine"),
        ('max = "6%"', 'max = "6%"\npenalty = 1\npriority = 1', "exactly one"),
        ('name = "canada"', 'name = "provinces"', "used twice"),
        ("data/provinces", r"data\new", "backslash was read as an escape"),
        ("data/provinces", "data/none", "does not exist"),
        ("[strata]", "format_version = 2\n[strata]", "Upgrade"),
        (
            "[strata]",
            '[frame]\nfile = "x"\nstrata = "y"\n[strata]',
            r"found \[strata\] and \[frame\]",
        ),
    ],
)
def test_a_fault_names_its_place_and_cause(read, old, new, words):
    with pytest.raises(ca.InputError, match=words):
        read(RETAIL.replace(old, new))


def test_a_file_says_what_python_says(read):
    head = HEAD.replace('size = "N"', 'size = "N"\ncost = "cost"\nresponse_rate = "response"')
    problem = read(
        'min_n = 5\nexisting = "before"\nquota = 5\n'
        + head
        + """deff = "deff"
        [[minimize]]
        measure = "cost"
        [[minimize]]
        measure = "relative_variance"
        by = "region"
        combine = "sum"
        weights = { east = 2, centre = 1, west = 1 }
        factor = 1e6

        [[constraint]]
        measure = "respondents"
        by = "region"
        min = 500
        max = 2500

        [[constraint]]
        name = "margins"
        measure = "margin_of_error"
        confidence = "90%"
        of = "total"
        by = "province"
        where = { region = "west" }
        max = { MN = 5e5, SK = 5e5, AL = 2e6, BC = 2e6 }
        penalty = 0.01

        [[report]]
        measure = "cv"
        """
    )
    margins = ca.MarginOfError(confidence=0.9, of="total", by="province", where={"region": "west"})
    regions = ca.RelativeVariance(by="region").sum({"east": 2, "centre": 1, "west": 1})
    same = ca.Problem(
        with_fieldwork(),
        minimize=ca.Cost() + 1e6 * regions,
        subject_to={
            "respondents by region (max)": ca.Respondents(by="region") <= 2500,
            "respondents by region (min)": ca.Respondents(by="region") >= 500,
            "margins": (margins <= {"MN": 5e5, "SK": 5e5, "AL": 2e6, "BC": 2e6}).soft(penalty=0.01),
        },
        min_n=5,
        existing=50,
        quota=5,
        report={"cv": ca.CV()},
    )
    ours, theirs = (p.solve().to_dict() for p in (problem, same))
    for key in ("objective", "allocation", "constraints", "measures", "integer"):
        assert ours[key] == theirs[key]


def test_a_table_of_cells(read):
    cells = HEAD.replace("[strata]", "[cells]").replace('id = "province"', 'strata = "region"')
    problem = read(cells + RETAIL[len(HEAD) :].replace('"15%"', '"30%"'))
    assert list(problem.strata.labels) == ["east", "centre", "west"]
    assert len(problem.solve().constraints.query("name == 'provinces'")) == 10
