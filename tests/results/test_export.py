import json

import numpy as np
import pandas as pd
from hypothesis import given
from hypothesis import strategies as st

from jaxgarch.results.export import json_text
from jaxgarch.results.tables import write_table


@given(st.lists(st.floats(), min_size=1))
def test_json_keeps_finite_numbers_and_has_null_for_the_rest(values):
    dates = pd.date_range("2020", periods=len(values))
    document = json.loads(json_text({"x": pd.Series(values, dates)}))
    assert list(document["x"]) == list(dates.strftime("%Y-%m-%d"))
    assert list(document["x"].values()) == [x if np.isfinite(x) else None for x in values]


def test_no_text_in_a_csv_is_a_formula(tmp_path):
    table = pd.DataFrame({"=a": ["@b"], "n": [-1.5]}, pd.Index(["+c"], name="-d"))
    write_table(table, tmp_path / "out.csv")
    assert (tmp_path / "out.csv").read_text().split() == ["'-d,'=a,n", "'+c,'@b,-1.5"]
