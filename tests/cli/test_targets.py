import json
import sys

import pytest

import torchfpk
from torchfpk.cli.compare import main as compare
from torchfpk.cli.run import main
from torchfpk.comparison.trials import read_methods
from torchfpk.estimators.neural import NeuralOptions

MODULE = """\
from torch import nn

def Net(inputs, outputs, width, activation):
    return nn.Sequential(nn.Linear(inputs, width), activation, nn.Linear(width, outputs))
"""
NETWORK = ["estimator=neural", "estimator.steps=20", "+estimator.network._target_=my_net.Net"]
REGRESSOR = ["estimator=regressor", "+estimator.regressor._target_=sklearn.svm.SVR"]


@pytest.fixture(autouse=True)
def my_net(workdir):
    (workdir / "my_net.py").write_text(MODULE)
    yield
    sys.modules.pop("my_net", None)


def test_a_network_beside_the_user_gets_its_arguments_and_the_result_opens_without_it(
    workdir, quick
):
    arguments = [
        "+estimator.network.width=7",
        "+estimator.network.activation._target_=torch.nn.ELU",
    ]
    assert main([*quick, *NETWORK, *arguments, "hydra.run.dir=a"]) == 0
    (workdir / "my_net.py").unlink()
    del sys.modules["my_net"]
    summary = torchfpk.load("a").summary
    assert summary["config"]["estimator"]["network"]["_target_"] == "my_net.Net"
    assert "out_features=7, bias=True) (1): ELU" in summary["statistics"]["network"]
    assert str(workdir) not in sys.path


def test_a_regressor_gets_its_arguments_and_joins_a_comparison(compose, quick, capsys):
    assert compose(*REGRESSOR, "+estimator.regressor.C=3").settings.estimator.regressor.C == 3
    assert (
        compare([*quick, *REGRESSOR, "seeds=1", "reference.samples=1e4", "methods=regressor"]) == 0
    )
    assert "\nregressor " in capsys.readouterr().out


def test_a_network_is_compared_beside_ours_and_may_not_be_left_out(workdir, quick, compose, capsys):
    own = ["estimator=neural", "+estimator.network._target_=torch.nn.Linear"]
    methods = read_methods(["neural", "blend"], compose(*own).settings)
    assert methods == {"neural": NeuralOptions(), "blend": NeuralOptions(blend=True)}
    command = [*quick, *own, "estimator.steps=2", "seeds=1", "reference.samples=1e3"]
    assert compare([*command, "methods=neural"]) == 1
    assert "leaves out your network" in capsys.readouterr().err
    assert compare([*command, "methods=network", "hydra.run.dir=a"]) == 0
    recorded = json.loads((workdir / "a" / "methods.json").read_text())
    assert recorded["network"]["network"] == "torch.nn.Linear()"


def test_a_misspelt_target_is_reported_once(quick, capsys, caplog):
    assert main([*quick, "estimator=neural", "+estimator.network._target_=my_net.Nit"]) == 1
    assert ("".join(capsys.readouterr()) + caplog.text).count("Error loading 'my_net.Nit'") == 1


def test_a_fault_is_one_line(quick, capsys):
    assert main([*quick, *NETWORK, "tolerance=0.05"]) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert line.startswith("Error: Your network my_net.Net() raised TypeError when it was built")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["estimator=neural", "+estimator.network._target_=my_net.Nit"], "cannot be built"),
        ([*REGRESSOR, "+estimator.regressor.colour=3"], "unexpected keyword argument 'colour'"),
        (NETWORK[2:], "a setting of estimator=neural"),
        (["estimator=regressor"], "+estimator.regressor._target_="),
        (["estimator=neural", "+estimator.network=my_net.Net"], "+estimator.network._target_="),
        (["+estimator._target_=sklearn.svm.SVR"], "Write estimator=regressor"),
    ],
)
def test_mistakes(refusal, arguments, message):
    assert message in refusal(*arguments)


def test_a_model_file_cannot_name_code(workdir, refusal):
    code = json.dumps({"name": "regressor", "regressor": {"_target_": "os.mkdir", "path": "ran"}})
    (workdir / "m.yaml").write_text(f"{(workdir / 'small.yaml').read_text()}estimator: {code}\n")
    assert "estimator" in refusal("model_file=m.yaml")
    assert not (workdir / "ran").exists()
