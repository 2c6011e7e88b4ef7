"""A study's main table, as CSV and LaTeX."""

import pandas as pd
import pytest
from sites import grid, load, site

import hubloop
from hubloop.formats.paper_table import paper_files
from hubloop.formats.tables import TextTable

SHOP = site({"grid": grid(0.5), "shop": load(1000)})


def test_the_csv_holds_plain_numbers(tmp_path):
    study = hubloop.sweep(SHOP, {"devices.grid.buy_price": [0.5, -0.25]}, "mpc", runs=2, workers=1, out=tmp_path)
    table = pd.read_csv(tmp_path / "main-table.csv")
    assert table["grid.buy_price"].tolist() == [0.5, -0.25]
    assert table["Mean cost"].tolist() == [3000 * 0.5, 3000 * -0.25]
    assert table["95 % interval, low"].tolist() == table["95 % interval, high"].tolist() == [0, 0]
    assert r"mpc & $-$0.25 & $-$750.00 & $-$750.00 & 0.00 & 0.00 to 0.00" in (tmp_path / "main-table.tex").read_text()
    # Saving again replaces both, and a run in that folder removes them.
    study.save(tmp_path, report=False)
    hubloop.run(SHOP).save(tmp_path, report=False)
    assert list(tmp_path.glob("main-table*")) == []


def test_a_users_table_of_that_name_is_not_overwritten(tmp_path):
    (tmp_path / "main-table.tex").write_text("mine")
    with pytest.raises(hubloop.InputError, match="would be overwritten"):
        hubloop.compare(SHOP, ["rules", "mpc"], workers=1).save(tmp_path)
    assert (tmp_path / "main-table.tex").read_text() == "mine"


def test_names_stay_text_in_latex():
    rows = [[r"[a]_\input{b}&50%", "-1,234.5 to 2"], ["day-1", "n/a"]]
    frame, latex = paper_files(TextTable("cost in $\n\n#1", ["Name", "Span"], [rows])).values()
    assert frame.iloc[0].tolist() == [r"[a]_\input{b}&50%", -1234.5, 2]
    assert frame.iloc[1, 1:].isna().all()
    assert r"\caption{cost in \$  \#1}" in latex
    assert r"\begin{tabular}{lr}" in latex
    assert r"{[}a]\_\textbackslash{}input\{b\}\&50\% & $-$1,234.5 to 2 \\" + "\nday-1 & n/a" in latex
