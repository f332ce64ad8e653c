import os
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from types import SimpleNamespace

import netCDF4
import numpy as np
import pytest
import xarray as xr

from tests.result import gaussians
from torchfpk import InputError, Result, load
from torchfpk.output.kinds import KINDS, available
from torchfpk.result import storage

FORMAT_1 = Path(__file__).parents[1] / "data" / "format1" / "result.nc"


@pytest.fixture(scope="module")
def full():
    return gaussians.result(shifts=(-0.1, 0.1), reference=True, frames=3)


def test_round_trip(full, tmp_path):
    path = tmp_path / "é new" / "result.nc"
    full.save(path)
    loaded = load(path.parent)
    xr.testing.assert_identical(loaded.dataset, full.dataset)
    assert loaded.summary == full.summary
    loaded.save(path, overwrite=True)
    xr.testing.assert_identical(xr.load_dataset(path), full.dataset)


def test_each_part_is_where_the_manual_says():
    found = gaussians.solution(reference=True, frames=3)
    data, evolution = gaussians.wrap(found).dataset, found.evolution
    expected = {
        "pdf": evolution.pdf,
        "frames": evolution.frames,
        "diffusion_21": evolution.diffusion[:, 1, 0],
        "diffusion_12": evolution.diffusion[:, 0, 1],
        "drift_2": evolution.drift[:, 1],
        "outflow": evolution.outflow,
        "negative_mass": evolution.negative_mass,
        "path_std": found.path_moments.values[..., 1],
        "reference_cells": found.reference.cells,
        "counts": found.counts,
        "bin_edge_2": found.bin_edges[1],
    }
    for name, values in expected.items():
        np.testing.assert_array_equal(data[name], values)


def test_a_run_without_snapshots_round_trips(tmp_path):
    gaussians.stopped(()).save(tmp_path / "result.nc")
    loaded = load(tmp_path)
    assert (loaded.status, loaded.density().shape) == ("diverged", (0, 41, 33))


def test_a_long_configuration_round_trips(tmp_path):
    gaussians.wrap(gaussians.solution(), name="n" * 300_000).save(tmp_path / "result.nc")
    assert len(load(tmp_path).summary["model"]) == 300_000


def test_the_file_has_plain_types_only(full, tmp_path):
    full.save(tmp_path / "result.nc")
    with netCDF4.Dataset(tmp_path / "result.nc") as file:
        assert {str(variable.dtype) for variable in file.variables.values()} == {"float64", "int32"}
        assert file["pdf"].dimensions == ("time", "x", "v")
        assert not file.groups
        attributes = dict(file.__dict__)
    assert attributes.pop("format_version") == 1
    assert all(text.isascii() for text in attributes.values())


def test_save_does_not_overwrite(full, tmp_path):
    (tmp_path / "result.nc").write_text("precious")
    with pytest.raises(InputError, match="overwrite=True"):
        full.save(tmp_path / "result.nc")
    assert (tmp_path / "result.nc").read_text() == "precious"


def test_files_that_cannot_be_loaded(full, tmp_path):
    data = full.dataset
    Result(data.assign_attrs(format_version=2)).save(tmp_path / "newer")
    Result(data.drop_vars("marginal_2")).save(tmp_path / "part")
    xr.Dataset({"rain": ("day", [1.0])}, attrs={"format_version": 1}).to_netcdf(
        tmp_path / "foreign"
    )
    (tmp_path / "text").write_text("x,v")
    (tmp_path / "cut").write_bytes((tmp_path / "newer").read_bytes()[:5000])
    for name, message in {
        "newer": "format 2.*Upgrade torchfpk",
        "part": "lacks marginal_2",
        "foreign": "not a torchfpk result",
        "text": "cannot be read as netCDF",
        "cut": "cannot be read as netCDF",
        "absent": "does not exist",
    }.items():
        with pytest.raises(InputError, match=message):
            load(tmp_path / name)


def test_the_stored_file_of_format_1_loads_whole():
    """The file is never made again. It is the bundled linear model, which is known exactly."""
    result = load(FORMAT_1)
    assert (result.names, result.status, result.warnings) == (("x", "v"), "complete", [])
    assert result.times.tolist() == [1.0]
    x, v = (result.moments(name).sel(time=1) for name in "xv")
    assert [x["mean"], v["mean"]] == pytest.approx([-1.288846, 0.376466], abs=2e-3)
    assert [x["std"] ** 2, v["std"] ** 2] == pytest.approx([0.304425, 0.583671], abs=2e-3)
    peak = 1 / (2 * np.pi * np.sqrt(0.304425 * 0.583671 - 0.240047**2))
    assert float(result.density(1).max()) == pytest.approx(peak, rel=0.03)
    for band in (False, True):
        beyond = result.exceedance("x", 2, band=band).sel(time=1)
        np.testing.assert_allclose(beyond, 0.09872, rtol=0.01)
    np.testing.assert_allclose(result.dataset["diffusion_21"].sel(time=1), 0.247903, rtol=2e-3)
    np.testing.assert_allclose(result.dataset["diffusion_22"].sel(time=1), 0.620503, rtol=2e-3)
    assert result.dataset["counts"].sum(["bin_1", "bin_2"]).values.tolist() == [200]
    assert result.dataset.sizes["frame_time"] == 2
    summary = result.summary
    assert (summary["format_version"], summary["reference"]["kind"]) == (1, "exact")
    assert (summary["config"]["samples"], summary["config"]["replicates"]) == (200, 2)
    assert max(summary["errors"]["l1"]) < 0.01
    assert available(result) == [kind for kind in KINDS if kind not in ("noise", "sensitivities")]
    assert all(result.plot(kind).axes for kind in available(result))


def test_no_name_of_format_1_has_gone(full):
    stored = load(FORMAT_1).dataset
    dims = {name: stored[name].dims for name in stored.variables if not name.startswith("error_")}
    assert {name: full.dataset[name].dims for name in dims} == dims
    assert set(stored.attrs) <= set(full.dataset.attrs)


def test_threads_save_and_load_at_once(full, tmp_path):
    def round_trip(index):
        full.save(tmp_path / f"{index}.nc")
        return load(tmp_path / f"{index}.nc")

    with ThreadPoolExecutor(4) as pool:
        assert all(copy.dataset.identical(full.dataset) for copy in pool.map(round_trip, range(8)))


@pytest.mark.skipif(sys.platform != "linux", reason="other systems refuse some of these names")
@pytest.mark.parametrize("name", [os.fsdecode(b"caf\xe9"), "a\\b", "[x] #1?", "jürgen"])
def test_any_folder_name_will_do(full, tmp_path, monkeypatch, name):
    (tmp_path / name).mkdir()
    monkeypatch.chdir(tmp_path / name)
    full.save("result.nc")
    assert load(".").dataset.identical(full.dataset)
    assert [path.name for path in tmp_path.rglob("*")] == [name, "result.nc"]


def test_on_windows_netcdf_is_given_no_path_beyond_ascii(full, tmp_path, monkeypatch):
    """There it fails under such a folder: github.com/Unidata/netcdf4-python/issues/1482."""
    real = netCDF4.Dataset

    def windows(path, *arguments, **options):
        if not str(path).isascii():
            raise PermissionError(13, "Permission denied")
        return real(path, *arguments, **options)

    monkeypatch.setattr(storage, "sys", SimpleNamespace(platform="win32"))
    monkeypatch.setattr(storage, "netCDF4", SimpleNamespace(Dataset=windows))
    monkeypatch.setattr(xr.Dataset, "to_netcdf", lambda self, path, **options: windows(path, "w"))
    full.save(tmp_path / "jürgen" / "result.nc")
    assert load(tmp_path / "jürgen").dataset.identical(full.dataset)
