"""From Python, a message names keywords that the caller has."""

import ast
import re
import warnings
from inspect import signature
from pathlib import Path

import pytest

import torchfpk
from torchfpk import Model
from torchfpk.api.solving import run
from torchfpk.api.wording import reword
from torchfpk.settings import Settings

PACKAGE = Path(torchfpk.__file__).parent
DOTTED = re.compile(
    r"(?<![\w./])(?:paths|grid|model|estimator|solver|reference)\.(?!nc\b)[a-z_]+\b(?![(.]\w|\()"
)
UNQUOTED = re.compile(
    r"\b(?:solver|estimator|reference|device|dtype|backend)=[a-z]|=(?:null|true|false)"
)
SOLVE, PASSAGE = (signature(f).parameters for f in (torchfpk.solve, torchfpk.first_passage))
SMALL = Model.bundled("duffing").replace(snapshots=[0.5], points=41)


def texts(*folders):
    """Each string in the source that is no docstring. The commands speak of overrides."""
    for path in (path for folder in folders for path in folder.rglob("*.py")):
        if "cli" not in path.relative_to(PACKAGE).parts:
            nodes = list(ast.walk(ast.parse(path.read_text("utf-8"))))
            skipped = {id(node.value) for node in nodes if isinstance(node, ast.Expr)}
            for node in nodes:
                if isinstance(node, ast.JoinedStr):
                    skipped |= set(map(id, node.values))
                    yield "".join(p.value if type(p) is ast.Constant else "1" for p in node.values)
                elif isinstance(node, ast.Constant) and id(node) not in skipped:
                    yield str(node.value)


TEXTS = [text for text in texts(PACKAGE) if DOTTED.search(text) or UNQUOTED.search(text)]
NAMES = sorted({name for text in TEXTS for name in DOTTED.findall(text)})


def test_no_override_in_the_source_reaches_python():
    assert {"paths.dt", "paths.shorten", "grid.points", "model.bounds"} <= set(NAMES)
    for text in TEXTS:
        found = reword(text, SOLVE)
        assert not DOTTED.search(found) and not UNQUOTED.search(found), found


@pytest.mark.parametrize("name", NAMES)
def test_each_override_becomes_an_argument_that_sets_it(name):
    """The rewording of `name=-7.3` is run, and the setting's own check must refuse that value."""
    written = reword(f"{name}=-7.3", SOLVE)
    call = written if name.startswith("model.") else f"solve(model, {written})"
    with pytest.raises(torchfpk.InputError, match=r"-7\.3") as refusal:
        eval(call, {"solve": torchfpk.solve, "model": SMALL})
    assert "Unknown" not in str(refusal.value) and not DOTTED.search(str(refusal.value))


def test_a_models_own_errors_name_no_override():
    assert not [text for text in texts(PACKAGE / "model") if DOTTED.search(text)]


def test_first_passage_is_offered_only_its_own_keywords():
    for text in TEXTS:
        named = re.findall(r"(?<!replace\()\b(\w+)=", reword(f"It failed. Then {text}", PASSAGE))
        assert not set(named) & set(SOLVE) - set(PASSAGE), text


@pytest.mark.parametrize(
    ("message", "keywords", "expected"),
    [
        ("Set model.bounds=null.", SOLVE, "Set model.replace(bounds=None)."),
        ("Compare with paths.shorten=false.", SOLVE, "Compare with shorten=False."),
        ("Use solver=paths, or tolerance=0.01.", SOLVE, 'Use solver="paths", or tolerance=0.01.'),
        ("Raise reference.dt.", SOLVE, 'Raise reference={"name": "montecarlo", "dt": ...}.'),
        ("No file runs/paths.dt, or model.yaml.", SOLVE, "No file runs/paths.dt, or model.yaml."),
        ("Set paths.dt or reference.dt; or stop.", PASSAGE, "Set path_dt=; or stop."),
        ("Lower samples or reference.samples, or end sooner.", PASSAGE, "End sooner."),
        ("Too few samples. Raise grid.points.", PASSAGE, "Too few samples."),
    ],
)
def test_a_message_is_reworded(message, keywords, expected):
    assert reword(message, keywords) == expected


def test_warnings_are_reworded_for_python_and_not_for_a_command():
    model = SMALL.replace(bounds=[[-0.6, 0.6], [-0.6, 0.6]])
    with pytest.warns(torchfpk.AccuracyWarning) as caught:
        (result,) = torchfpk.solve_pairs(model, audit=False)
    assert [str(each.message) for each in caught] == result.warnings
    assert {each.filename for each in caught} == {__file__}
    assert "model.replace(bounds=None)" in " ".join(result.warnings)
    assert "model.bounds=null" in " ".join(run(model, Settings(audit=False))[0].warnings)


def test_errors_are_reworded():
    with pytest.raises(torchfpk.DivergenceError, match=re.escape('Lower solver={"dt": ...}')):
        torchfpk.solve(
            SMALL.replace(snapshots=[3]), solver={"name": "plain", "dt": 0.5}, points=161
        )
    runaway = SMALL.replace(drift=["v", "x^3 + 9.7"], snapshots=[5])
    with pytest.raises(torchfpk.EscapeError, match=r"smaller path_dt=; if"):
        torchfpk.first_passage(runaway, "x", 1)


def test_the_paths_options_reach_the_run():
    with warnings.catch_warnings(action="ignore"):
        result = torchfpk.solve(SMALL, balanced=False, shorten=False, audit=False)
    assert result.summary["config"]["paths"] == {"dt": None, "balanced": False, "shorten": False}
