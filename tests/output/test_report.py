from dataclasses import replace
from html.parser import HTMLParser

import numpy as np

from tests.result import gaussians
from torchfpk import Result
from torchfpk.output.report import report
from torchfpk.solution import Check


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.text = [], ""
        self.feed(html)

    def handle_starttag(self, tag, attrs):
        self.tags.append((tag, dict(attrs)))

    def handle_data(self, data):
        self.text += data + "|"


def test_it_states_the_equations_settings_checks_and_errors():
    text = Page(report(gaussians.result(reference=True), {})).text
    assert "dx = (v) dt\ndv = (-k*x) dt + (1) dB1" in text
    assert "Hurst index of B1|0.7|" in text
    assert "solver.name|plain|" in text
    assert "outflow|passed|2e-09|0.001|" in text
    assert "l1 error|0.5|1|5e-13|5e-10|0.01|" in text
    assert "every check passed" in text


def test_the_users_text_stays_text():
    markup = '</title><em class="a">R&D</em>'
    found = replace(gaussians.solution(), checks=(Check(markup, False, 1, 0, markup),))
    result = gaussians.wrap(found, name=markup, drift=[markup, "x"], params={markup: 1})
    page = Page(report(Result(result.dataset.assign_attrs(failure=markup)), {}, [markup]))
    assert "em" not in [tag for tag, _ in page.tags]
    assert page.text.count(markup) == 8
    assert "every check passed" not in page.text


def test_it_needs_no_other_file():
    page = Page(report(gaussians.result(), {"density": b"PNG"}))
    links = [attrs[key] for _, attrs in page.tags for key in ("src", "href") if key in attrs]
    assert links == ["data:image/png;base64,UE5H"]


def test_callables_are_named():
    result = gaussians.wrap(gaussians.solution(), drift="<callable f>", sigma="<callable g>")
    text = Page(report(result, {})).text
    assert "dv = drift[1] dt + sigma[1] · dB" in text
    assert "drift|<callable f>|sigma|<callable g>|" in text


def test_the_estimated_error_comes_first_and_is_in_the_table():
    found = gaussians.audited(gaussians.solution(), [0.031, 0.012], [1e-4, 2e-3])
    text = Page(report(gaussians.wrap(gaussians.without_equation(found)), {})).text
    top = text[: text.index("Equations")]
    assert "Estimated L1 error: 0.031 at t = 0.5" in top and "down to 0.002" in top
    assert "Method: paths alone." in top
    assert "|0.5|0.031|0.0001|1|" in text
    assert "was not estimated" in Page(report(gaussians.result(), {})).text


def test_escaped_mass_is_reported():
    found = gaussians.changed(gaussians.solution(), escaped=np.full((21, 2, 2), 0.02))
    text = Page(report(gaussians.wrap(found), {})).text
    assert "4% of the mass has escaped" in text and "|0.5|1|0.04|" in text


def test_any_model_is_printed_and_its_tables_are_summarised():
    times = np.linspace(0, 2, 4001)
    model = {
        "state": ["x"],
        "drift": ["ground"],
        "sigma": [[1, "x"]],
        "hurst": None,
        "noise": [{"kind": "ou", "tau": 0.5, "std": 0.6}, {"kind": "white"}],
        "signals": {"ground": {"times": times, "values": 3 * np.sin(np.pi * times)}},
        "periodic": {"x": 10.25},
        "calculus": "ito",
    }
    found = gaussians.periodic(gaussians.first_state(gaussians.solution()), 0)
    html = report(gaussians.wrap(found, **model), {})
    text = Page(html).text
    assert "Density of x" in text and "dx/dt = (ground) + (1) ξ1 + (x) ξ2" in text
    assert "ξ1|ou (tau 0.5, std 0.6)|0.6|" in text and "ξ2|white|infinite|" in text
    assert f"ground|an array|4001|0 to 2|-3 to 3|{3 / 2**0.5:.4g}|" in text
    assert "period of x|10.25|" in text and "on [-5.125, 5.125], periodic" in text
    assert "Itô" in text and len(html) < 6000
