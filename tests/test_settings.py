import pytest

from torchfpk import InputError
from torchfpk.settings import Settings


def test_a_round_trip_through_plain_data():
    settings = Settings.from_dict(
        {"estimator": {"name": "neural", "width": 8}, "solver": "plain", "samples": 6e3}
    )
    assert (settings.estimator.width, settings.solver.order, settings.samples) == (8, 2, 6000)
    assert Settings.from_dict(settings.to_dict()) == settings


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({"sample": 10}, "Did you mean 'samples'"),
        ({"estimator": "nueral"}, "Did you mean 'neural'"),
        ({"estimator": {"radious": 2}}, "'estimator.radious'. Did you mean 'radius'"),
        ({"samples": 200.5}, "samples must be a whole number"),
        ({"seed": True}, "seed must be a whole number"),
        ({"solver": {"order": 3}}, "solver.order cannot be 3"),
        ({"solver": {"dt": float("nan")}}, "solver.dt must be a positive number"),
        ({"dtype": "half"}, "float32, float64"),
        ({"device": "gpu"}, "auto, cpu, cuda or cuda:N"),
    ],
)
def test_bad_settings(values, message):
    with pytest.raises(InputError, match=message):
        Settings.from_dict(values)
