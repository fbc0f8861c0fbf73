import csv

import pytest
from cases.results import NAME, A

from jaxga import analysis


def test_csv_is_tidy_and_holds_no_formula(swept, tmp_path):
    analysis.to_csv(swept.assign(best_fitness=-swept.best_fitness), tmp_path / "a.csv")
    header, *rows = csv.reader((tmp_path / "a.csv").read_text().splitlines())
    assert header[:6] == ["'-name", "rate", "trial", "generation", "mean_fitness", "best_fitness"]
    assert len(rows) == 2 * 2 * 3 * 2
    assert (rows[0][0], rows[-1][:6]) == (NAME, ["'=1+1", "0.2", "2", "1", "7", "-7"])
    with pytest.raises(FileExistsError):
        analysis.to_csv(A, tmp_path / "a.csv")
