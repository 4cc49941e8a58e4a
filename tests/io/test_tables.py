import csv

import numpy as np

from capabeam.io.tables import write_table


def test_text_stays_text_and_numbers_keep_their_digits(tmp_path):
    columns = {"error": np.array(["=1+1", 'a,"b"\nc']), "x": np.array([-0.1 / 3, np.nan])}
    write_table(tmp_path / "a.csv", columns)
    with open(tmp_path / "a.csv", newline="", encoding="utf-8") as file:
        assert list(csv.reader(file))[1:] == [["'=1+1", repr(-0.1 / 3)], ['a,"b"\nc', ""]]
