"""Recompute the papers' tables through the public interface, beside the printed values.

Each cell reads "printed (recomputed)". The exit status is 1 if any is outside its tolerance.
"""

import sys

from paper_tables import PAPERS


def main() -> int:
    tables = [table for paper in PAPERS.values() for table in paper()]
    for table in tables:
        print(f"{table.title}\n{table.side_by_side().to_string()}")
        for (row, column), exception in table.exceptions.items():
            print(f"* {row}, {column}: {exception.reason}")
        print()
    print(f"{'Table':<62}{'Cells':>6}{'Largest gap':>13}{'Tolerance':>11}")
    for table in tables:
        verdict = "" if table.agrees() else "  DISAGREES"
        gap = f"{table.largest_gap():.2g}"
        print(f"{table.title:<62}{table.printed.size:>6}{gap:>13}{table.tolerance:>11g}{verdict}")
    return 0 if all(table.agrees() for table in tables) else 1


if __name__ == "__main__":
    sys.exit(main())
