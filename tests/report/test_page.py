import re
import shlex
from html import unescape

import pytest
from commands import HOSTILE, call

pytestmark = pytest.mark.usefixtures("prices")


def test_the_report_is_self_contained_and_keeps_text_as_text(tmp_path):
    (tmp_path / "prices.csv").rename(tmp_path / "<i>$a.csv")
    call("report '<i>$a.csv' --mean zero --horizon 4 --seed 3 --no-lr")
    page = (tmp_path / "report.html").read_text()
    assert HOSTILE in unescape(page)
    assert "<b>$x" not in page
    assert "<i>" not in page
    assert {source[:15] for source in re.findall(r'(?:src|href)="([^"]*)', page)} == {
        "data:image/png;"
    }
    command = shlex.split(unescape(re.search("<pre>(.*)</pre>", page)[1]))
    assert sorted(command) == sorted(
        shlex.split("jaxgarch report '<i>$a.csv' --mean zero --horizon 4 --seed 3 --no-lr")
    )
    assert page.index("value at risk") < page.index("Robust ScoPe")
    assert "is left out" not in page
