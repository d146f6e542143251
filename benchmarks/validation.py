"""Prints the tables of docs/explanation/validation.md: python benchmarks/validation.py FOLDER

FOLDER holds heat-pump-home/ and montreal-events/, which that page says where to find.
"""

import sys
from pathlib import Path

import numpy as np

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from support.measured import SEASONS, home_errors, montreal_events, read_home


def print_table(headings: list[str], rows: list[list[str]]) -> None:
    lines = [f"| {' | '.join(cells)} |" for cells in (headings, *rows)]
    print(lines[0], "|---" * len(headings) + "|", *lines[1:], "", sep="\n")


def rms(values: np.ndarray) -> float:
    return float(np.sqrt(np.mean(values**2)))


if __name__ == "__main__":
    folder = Path(sys.argv[1] if len(sys.argv) > 1 else Path(__file__).parents[2] / "shared/data/measured")
    log, rows = read_home(folder / "heat-pump-home"), []
    for season in SEASONS:
        for parity, weeks in enumerate(("1st, 3rd, …", "2nd, 4th, …")):
            days, errors = home_errors(log, season, parity)
            for quantity in ("energy", "running time"):
                cells = [f"{cv:.1%}, {bias:+.1%}" for name, (cv, bias) in errors.items() if quantity in name]
                rows.append([season, quantity, weeks, str(days), *cells])
    models = [name.removeprefix("energy: ") for name in errors if "energy" in name]
    print_table(
        ["season", "daily", "weeks fitted", "days predicted", *models],
        sorted(rows, key=lambda row: (row[0] != "May to July", row[1])),
    )

    rows = []
    for winter, substations in montreal_events(folder / "montreal-events").items():
        names = list(substations[0].changes_kw)
        for period in substations[0].periods:
            measured_kw, *predicted_kw = (
                np.concatenate([each.changes_kw[name][each.periods[period]] for each in substations])
                for name in names
            )
            errors_kw = [change_kw - measured_kw for change_kw in predicted_kw]
            cells = [f"{rms(error_kw):.2f}, {error_kw.mean():+.2f}" for error_kw in errors_kw]
            rows.append([winter, period, f"{measured_kw.mean():+.2f}", *cells])
    print_table(["winter", "hours", "measured change", *names[1:]], rows)
