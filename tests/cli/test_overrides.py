import os
import sys
from pathlib import Path

import pytest

from torchfpk.cli.launch import launch
from torchfpk.cli.overrides import as_typed, for_hydra, model_edits

SOURCES = ["model=duffing", "model_file=small.yaml"]


@pytest.mark.parametrize("source", SOURCES)
def test_any_field_can_be_set_on_a_bundled_model_and_a_file_alike(compose, source):
    job = compose(
        source,
        "model.hurst=0.9",
        "model.snapshots=[2,1]",
        "model.observe=[v,x]",
        "model.bounds={x:[-3,3]}",
        "model.bounds.v=[-1,4]",
        "model.initial={mixture:[{weight:1,mean:[1,0]}]}",
        "model.params.lambda=1e-3",
        "model.drift=[v, -lambda*max(x,0)^3 - sin(v)]",
        "model.sigma[1][0]=exp(-t)",
        "grid.points=[21,31]",
    )
    fields = job.config["model"]
    assert fields == job.model.to_dict()
    assert fields["hurst"] == [0.9]
    assert fields["snapshots"] == [1, 2]
    assert fields["observe"] == [["v", "x"]]
    assert fields["bounds"] == {"x": [-3, 3], "v": [-1, 4]}
    assert fields["initial"] == {"mean": [1, 0], "cov": [[0, 0], [0, 0]]}
    assert fields["params"]["lambda"] == 0.001
    assert fields["drift"] == ["v", "-lambda*max(x,0)^3 - sin(v)"]
    assert fields["sigma"] == [[0], ["exp(-t)"]]
    assert fields["points"] == [21, 31]
    assert job.config["overrides"][1] == "model.hurst=0.9"


def test_a_file_takes_nothing_from_the_default_model(compose):
    job = compose("model_file=small.yaml", "model.params.damping=2", "model.bounds=null")
    fields = job.model.to_dict()
    assert (fields["name"], fields["params"], fields["bounds"]) == ("small", {"damping": 2}, None)


def test_one_bound_can_be_changed_by_name(compose):
    bounds = compose("model.bounds.v=[-4,4]").config["model"]["bounds"]
    assert bounds == {"x": [-2.5, 2.5], "v": [-4, 4]}


def test_the_quoting_that_the_error_shows_works(compose, refusal):
    shown = 'model.name="frame, 2 [m]"'
    assert f"'{shown}'" in refusal("model.name=frame, 2 [m]")
    assert compose(shown).model.name == "frame, 2 [m]"
    assert compose('model.drift=["v", -sin(x)]').config["model"]["drift"] == ["v", "-sin(x)"]


def test_a_path_needs_no_quoting_for_hydra(compose):
    Path("small.yaml").rename("modèle (2).yaml")
    assert compose("model_file=modèle (2).yaml").model.name == "small"


def test_a_files_text_is_never_interpolated(compose):
    path = Path("small.yaml")
    path.write_text(path.read_text().replace("name: small", "name: ${oc.env:OMP_NUM_THREADS}"))
    assert compose("model_file=small.yaml").config["model"]["name"] == "${oc.env:OMP_NUM_THREADS}"


def test_hydra_can_name_a_folder_after_an_overridden_field(compose):
    assert compose("model.hurst=0.9", "hydra.run.dir=H${model.hurst}").folder.name == "H0.9"


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("model.hurts=0.7", "Did you mean 'hurst'?"),
        ("model.params.etta=1", "Did you mean 'eta'?"),
        ("model_file=small.yaml model.params.eta=1", "Choose from: damping."),
        ("model.drift.2=x", "Its entries are 0 to 1"),
        ("model.drift.1=9**9**9**9", "too large"),
        ("~model.bounds", "model.bounds=null"),
    ],
)
def test_refusals(refusal, arguments, message):
    assert message in refusal(*arguments.split())


ETA, THETA = "\N{GREEK SMALL LETTER ETA}", "\N{GREEK SMALL LETTER THETA}"
PATHS = [
    r"\\server\share\run",
    r"C:\Users\O'Brien\m.yaml",
    r"C:\OneDrive - Uni, Inc\m.yaml",
    "D:\\runs\\",
    '/home/jürgen/"c" [1] (2) {3}=#',
    "007",
    os.fsdecode(b"caf\xe9") if sys.platform == "linux" else "café",
]


@pytest.mark.skipif(sys.platform == "win32", reason="these would be real drives and servers")
@pytest.mark.parametrize("path", PATHS, ids=ascii)
def test_a_path_arrives_as_typed(workdir, path):
    name, jobs = path.lstrip("/").replace("/", "_"), []
    Path("small.yaml").rename(name)
    typed = [f"model_file={name}", f"cache={path}"]
    assert launch(jobs.append, "compare", [*typed, f"hydra.run.dir=out/{name}"]) == 0
    (job,) = jobs
    assert (job.model.name, job.config["cache"]) == ("small", path)
    assert job.folder == workdir / "out" / name
    assert job.config["overrides"] == typed


def test_a_tilde_is_the_home_folder_and_a_backslash_hides_no_interpolation(
    compose, workdir, monkeypatch
):
    for name in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(name, str(workdir / "home"))
    assert compose("hydra.run.dir=~/runs\\${seed}").folder == workdir / "home" / "runs\\0"
    assert not Path("~").exists()


def test_a_sweep_over_files_parts_them_only_after_a_whole_name():
    Path("Uni, Inc").mkdir()
    Path("Uni, Inc/b.yaml").write_text(Path("small.yaml").read_text().replace("small", "other"))
    jobs, files = [], "model_file=small.yaml,Uni, Inc/b.yaml,null"
    assert launch(jobs.append, "config", ["-m", files]) == 0
    assert [job.model.name for job in jobs] == ["small", "other", "vanderpol"]


def test_greek_names_can_be_set_and_swept():
    text = Path("small.yaml").read_text().replace("damping", ETA).replace("x", THETA)
    Path("small.yaml").write_text(text, encoding="utf-8")
    typed = [f"model.observe=[v,{THETA}]", f"model.bounds={{{THETA}:[-3,3]}}"]
    sweep, jobs = ["-m", "model_file=small.yaml", f"model.params.{ETA}=1,2*pi/(1+1)", *typed], []
    assert launch(jobs.append, "config", sweep) == 0
    models = [job.config["model"] for job in jobs]
    assert [model["params"][ETA] for model in models] == pytest.approx([1, 3.14159265])
    assert (models[0]["observe"], models[0]["bounds"]) == ([["v", THETA]], {THETA: [-3, 3]})
    assert jobs[0].config["overrides"][1:] == [f"model.params.{ETA}=1", *typed]


@pytest.mark.parametrize(
    ("typed", "value"),
    [
        (
            "model.noise=[{kind: spectrum, density: 1/(1 + max(f, 2)^4), unit: rad/s, sides: 1}]",
            [{"kind": "spectrum", "density": "1/(1 + max(f, 2)^4)", "unit": "rad/s", "sides": 1}],
        ),
        (r"model.signals={g: {file: \\o'b\a (1).csv}}", {"g": {"file": r"\\o'b\a (1).csv"}}),
        (r"model.signals.g.file=C:\Uni, Inc\a.csv", r"C:\Uni, Inc\a.csv"),
        (f"model.periodic={{{THETA}: 2*pi}}", {THETA: "2*pi"}),
        ("model.calculus=ito", "ito"),
        ("model.bounds=[[-1e-3, 2], null]", [[-0.001, 2], None]),
    ],
)
def test_a_structured_value_arrives_as_typed(typed, value):
    (edit,) = model_edits(for_hydra([typed]))
    assert edit.value == value


def test_a_passages_expression_is_text_and_hydras_sweeps_stay_sweeps():
    typed = [f"of=max(abs({THETA}), v)^2", "levels=[2,sqrt(5)]", "model.params.a=range(1,3)"]
    rewritten = for_hydra(typed)
    assert rewritten == [
        f"of='max(abs({THETA}), v)^2'",
        "levels=[2,'sqrt(5)']",
        "++model.params.a=range(1,3)",
    ]
    assert [as_typed(override) for override in rewritten] == typed


@pytest.mark.parametrize("source", SOURCES)
def test_a_noise_takes_the_place_of_hurst_and_a_table_is_found_from_the_shells_folder(
    compose, source
):
    Path("O'Neil, 2.csv").write_text("0,0\n1,2\n9,0\n")
    fields = compose(
        source,
        "model.noise=[{kind: ou, tau: 0.5, std: 1/(1 + 1)}]",
        "model.noise.0.tau=2",
        "model.signals.push.file=O'Neil, 2.csv",
        "model.drift.1=push - sin(x)",
    ).config["model"]
    assert "hurst" not in fields
    assert fields["noise"] == [{"kind": "ou", "tau": 2, "std": "1/(1 + 1)"}]
    assert fields["signals"]["push"]["values"] == [0, 2, 0]


def test_a_bound_is_changed_by_name_when_one_state_is_observed(compose):
    bounds = compose("model.observe=v", "model.bounds.x=[-4,4]").config["model"]["bounds"]
    assert bounds == {"x": [-4, 4], "v": [-2.5, 2.5]}
