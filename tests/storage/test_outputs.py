"""No output harms what the job reads, or what was there before."""

import errno
import os
import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import pyogrio
import pytest
import rasterio.shutil

import hsiscale
from hsiscale.options import Replacing
from hsiscale.storage.claims import Outputs
from tests.samples import box, refused, run, symlink, write_vector

PREDICT = "predict scene.tif --model model.npz -o map.tif --overwrite"


def test_a_store_that_holds_an_input_is_not_replaced(files):
    run(PREDICT, "-o", "out.zarr")
    shutil.copy("model.npz", "out.zarr")
    assert f"would remove {Path('out.zarr/model.npz')}" in refused(
        PREDICT, "-o", "out.zarr", "--model", "out.zarr/model.npz"
    )
    symlink("out.zarr/model.npz", "link.npz")
    assert "would remove" in refused(PREDICT, "-o", "out.zarr", "--model", "link.npz")


def test_nothing_is_written_inside_an_input_store(files):
    run("convert scene.tif -o cube.zarr")
    symlink("cube.zarr/cube", "link")
    for output in ("cube.zarr/map.tif", "link/map.tif"):
        assert "lies inside" in refused(f"predict cube.zarr --model model.npz -o {output}")


@pytest.mark.parametrize("link", [os.link, symlink])
def test_an_input_is_known_under_another_name(files, link):
    link("scene.tif", "map.tif")
    assert "an input" in refused(PREDICT)


@pytest.mark.parametrize("name", ["map.tif.ovr", "map.tif.partial/scene.tif"])
def test_an_input_is_not_cleared_away_with_an_outputs_leftovers(files, name):
    os.renames("scene.tif", name)
    assert "would remove" in refused(PREDICT.replace("scene.tif", name))


def test_the_sources_of_nested_vrts_of_labels_are_inputs(files):
    rasterio.shutil.copy("labels.tif", "inner.vrt", driver="VRT")
    Path("outer.vrt").write_text(Path("inner.vrt").read_text().replace("labels.tif", "inner.vrt"))
    assert "an input" in refused("classify scene.tif --labels outer.vrt -o labels.tif --overwrite")


@pytest.mark.parametrize("name", ["GTIFF_DIR:1:a.tif", 'NETCDF:"a.tif":x', "vrt://a.tif?bands=1"])
def test_a_file_is_known_within_gdals_names_for_it(name):
    Path("a.tif").touch()
    with pytest.raises(hsiscale.HsiscaleError, match="an input"):
        Outputs([name], Replacing(overwrite=True)).claim("a.tif", (".tif",))


def test_python_does_not_write_a_map_over_its_scene(files, model):
    before = Path("scene.tif").read_bytes()
    classes = model.predict(hsiscale.open_cube("scene.tif"))
    for array in (classes, classes.where(classes != 2)):
        with pytest.raises(hsiscale.HsiscaleError, match="an input"):
            hsiscale.write_map(array, "scene.tif", overwrite=True)
    assert Path("scene.tif").read_bytes() == before


def test_a_map_that_is_open_elsewhere_keeps_its_sidecars(files, monkeypatch):
    run(PREDICT)
    Path("map.tif.ovr").write_text("overviews")
    before = {path: path.read_bytes() for path in Path().glob("map.*")}
    replace = os.replace

    def as_on_windows(source, target):
        if os.path.basename(target) == "map.tif":
            raise PermissionError(errno.EACCES, "Access is denied")
        replace(source, target)

    monkeypatch.setattr(os, "replace", as_on_windows)
    message = run(PREDICT, "--min-confidence", 0.9, code=2).stderr
    assert "open in another program" in message and "disk space" not in message
    assert {path: path.read_bytes() for path in Path().glob("map.*") if path.is_file()} == before


def test_points_join_the_layers_of_a_geopackage_that_a_gis_has_open(files):
    write_vector("plots.gpkg", [box(0, 5, 0, 5)], layer="plots", name=["oak"])
    with closing(sqlite3.connect("plots.gpkg", isolation_level=None)) as gis:
        gis.execute("PRAGMA journal_mode=WAL")
        gis.execute("CREATE TABLE notes AS SELECT 'edited' AS note")
        for count in (5, 2):
            run(f"sample labels.tif --per-class {count} -o plots.gpkg --overwrite")
        assert gis.execute("SELECT note FROM notes").fetchall() == [("edited",)]
    assert pyogrio.read_info("plots.gpkg", layer="plots")["features"] == 1
    assert pyogrio.read_info("plots.gpkg", layer="points")["features"] == 8
