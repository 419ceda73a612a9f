"""A table that is written in a random ordinary form reads back as the same table."""

import csv
import gzip
import io
import random
import zipfile

import openpyxl
import pandas as pd
import pyreadstat
import pytest
import rdata

import convalloc as ca

NAMES = ["Zürich", "NA", "01", "1", "São Tomé", "North, upper", 'The "Isles"', "Total care", "x;y"]
HEADERS = [
    [["region", "area", "N", "y mean", "y sd", "z mean", "z sd"]],
    [["region", "area", "N", "y", "", "z", ""], ["", "", "", "mean", "sd", "mean", "sd"]],
    [["", "", "", "y", "", "z", ""], ["region", "area", "N", "mean", "sd", "mean", "sd"]],
]
TITLES = [[], [["Table 3. Firms by area"]], [["Firms by area"], ["Year:", "2024"], []]]
BELOW_HEADER = [
    [],
    [["", "", "number", "EUR 1000", "EUR 1000", "persons", "persons"]],
    [[*"1234567"]],
    [["", "", "(firms)", "(%)", "(%)", "(%)", "(%)"], [f"({at})" for at in range(1, 8)]],
]
NOTES = [
    [],
    [["Source: the business register"]],
    [[], ["Symbol legend:"], ["x", "withheld to protect a firm"], [], ["How to cite: Table 3"]],
    [[], ["1", "Figures for the north are provisional."], ["Extracted", 2024]],
]


def random_strata(chance):
    rows, names = [], chance.sample(NAMES, len(NAMES))
    for region in ("East", "West", "South")[: chance.randint(2, 3)]:
        for _ in range(chance.randint(2, 3)):
            numbers = [round(chance.uniform(1, 5000), 2) for _ in range(4)]
            rows.append([region, names.pop(), chance.randint(2, 40_000), *numbers])
    return rows


def with_totals(rows, chance):
    def total(region, label, own):
        size = sum(row[2] for row in own)
        means = [round(sum(row[2] * row[at] for row in own) / size, 2) for at in range(3, 7)]
        return [[region, label, size, *means]]

    label, above = chance.choice([None, "Total {}", "Subtotal", "{}"]), chance.random() < 0.5
    body = []
    for region in dict.fromkeys(row[0] for row in rows):
        own = [row for row in rows if row[0] == region]
        extra = total(region, label.format(region), own) if label else []
        body += extra + own if above else own + extra
    label = chance.choice([None, "Total", "All areas", "Ruritania"])
    extra = total("", label, rows) if label else []
    return extra + body if above else body + extra


def as_text(grid, chance):
    delimiter, decimal = chance.choice([",.", ";,", "\t.", "\t,", "|."])
    thousands = chance.choice(["", " ", {".": ",", ",": "."}[decimal]])
    marks, width = str.maketrans({".": decimal, ",": thousands}), chance.choice([0, 7])

    def spelt(cell):
        if isinstance(cell, str) or cell == 2024:
            return cell
        return format(cell, ",.2f" if isinstance(cell, float) else ",").translate(marks)

    text = io.StringIO()
    style = {"lineterminator": chance.choice(["\n", "\r\n"]), "quoting": chance.choice([0, 1])}
    rows = ([*map(spelt, row), *[""] * (width - len(row))] for row in grid)
    csv.writer(text, delimiter=delimiter, **style).writerows(rows)
    return text.getvalue().encode(chance.choice(["utf-8", "utf-8-sig", "utf-16", "cp1252"]))


def as_workbook(grid, chance):
    book, raw, indent = openpyxl.Workbook(), io.BytesIO(), chance.randint(0, 1)
    for row in grid:
        book.active.append([None] * indent + [None if cell == "" else cell for cell in row])
    book.save(raw)
    return raw.getvalue()


def packed(raw, chance):
    archive = io.BytesIO()
    with zipfile.ZipFile(archive, "w") as file:
        file.writestr("table", raw)
    return chance.choice([raw, raw, gzip.compress(raw), archive.getvalue()])


def assert_reads_as(path, rows, separator=" "):
    variables = {name: (f"{name}{separator}mean", f"{name}{separator}sd") for name in "yz"}
    strata = ca.Strata(ca.read_table(path), id="area", size="N", variables=variables)
    read = strata.to_table()
    assert read[["stratum", "N"]].to_numpy().tolist() == [row[1:3] for row in rows]
    for at, column in enumerate(["y_mean", "y_sd", "z_mean", "z_sd"], 3):
        assert read[column].tolist() == pytest.approx([row[at] for row in rows], rel=1e-12)


@pytest.mark.parametrize("seed", range(120))
def test_a_published_table(tmp_path, seed):
    chance = random.Random(seed)
    rows = random_strata(chance)
    top = [row for forms in (TITLES, HEADERS, BELOW_HEADER) for row in chance.choice(forms)]
    grid = top + with_totals(rows, chance) + chance.choice(NOTES)
    write = chance.choice([as_text, as_text, as_workbook])
    (tmp_path / "table").write_bytes(packed(write(grid, chance), chance))
    assert_reads_as(tmp_path / "table", rows)


WRITERS = [
    pd.DataFrame.to_parquet,
    pd.DataFrame.to_feather,
    pyreadstat.write_sav,
    pyreadstat.write_dta,
    pyreadstat.write_xport,
    lambda table, path: rdata.write_rds(path, table, compression=None),
]


@pytest.mark.parametrize("seed", range(24))
def test_a_table_from_statistical_software(tmp_path, seed):
    chance, path = random.Random(seed), tmp_path / "table"
    rows = random_strata(chance)
    names = [name.replace(" ", "_") for name in HEADERS[0][0]]
    table = pd.DataFrame(with_totals(rows, chance), columns=names)
    table = table.astype({"region": object, "area": object})[chance.sample(names, len(names))]
    WRITERS[seed % len(WRITERS)](table, str(path))
    path.write_bytes(packed(path.read_bytes(), chance))
    assert_reads_as(path, rows, "_")
