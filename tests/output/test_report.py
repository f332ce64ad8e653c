from dataclasses import replace
from html.parser import HTMLParser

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
