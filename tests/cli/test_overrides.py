from pathlib import Path

import pytest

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
    shown = 'model.drift=["v", "-sin(x)"]'
    assert f"'{shown}'" in refusal('model.drift=["v", -sin(x)]')
    assert compose(shown).config["model"]["drift"] == ["v", "-sin(x)"]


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
