"""No output harms what the job reads, or what was there before."""

import errno
import os
import shutil
import sqlite3
import sys
from contextlib import closing
from pathlib import Path

import pyogrio
import pytest
import rasterio.shutil

import hsiscale
from hsiscale.options import Replacing
from hsiscale.storage.claims import Outputs, one_output
from hsiscale.storage.outputs import write_bytes, writing
from hsiscale.writers import vector_files
from tests.samples import box, refused, run, run_json, symlink, write_tif, write_vector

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
            run(f"sample labels.tif --nodata 0 --per-class {count} -o plots.gpkg --overwrite")
        assert gis.execute("SELECT note FROM notes").fetchall() == [("edited",)]
    assert pyogrio.read_info("plots.gpkg", layer="plots")["features"] == 1
    assert pyogrio.read_info("plots.gpkg", layer="points")["features"] == 8


def test_a_layer_that_is_saved_while_a_job_runs_is_kept(files, monkeypatch):
    write_vector("project.gpkg", [box(0, 5, 0, 5)], layer="plots", name=["oak"])
    store_style = vector_files._store_style

    def while_the_user_saves(*arguments):
        write_vector("project.gpkg", [box(5, 9, 5, 9)], layer="today", name=["ash"])
        store_style(*arguments)

    monkeypatch.setattr(vector_files, "_store_style", while_the_user_saves)
    run("finish labels.tif -o project.gpkg --overwrite")
    layers = set(pyogrio.list_layers("project.gpkg")[:, 0])
    assert layers == {"plots", "today", "classes", "layer_styles"}


def test_an_added_layer_equals_one_in_a_file_of_its_own_beside_another_custom_crs(farm):
    ours, theirs = (f"+proj=tmerc +lon_0={east} +ellps=GRS80" for east in (14.5, 16.5))
    write_tif("map.tif", farm.truth, crs=ours)
    write_vector("project.gpkg", [box(0, 5, 0, 5)], crs=theirs, layer="plots", name=["oak"])
    run("finish map.tif -o alone.gpkg")
    for merge in ("crop=1,2", "1=1"):
        run("finish map.tif -o project.gpkg --overwrite --merge", merge)
    area = box(0, 20, 0, 20).bounds
    alone, added = (
        pyogrio.read_dataframe(f"{name}.gpkg", layer="classes", bbox=area)
        for name in ("alone", "project")
    )
    assert len(added) == 3 and added.equals(alone) and added.crs.equals(ours)
    assert pyogrio.read_dataframe("project.gpkg", layer="plots").crs.equals(theirs)
    assert run_json("info project.gpkg")["classes"] == run_json("info alone.gpkg")["classes"]
    with closing(sqlite3.connect("project.gpkg")) as database:
        for check, sound in {
            "PRAGMA integrity_check": [("ok",)],
            "PRAGMA foreign_key_check": [],
            "PRAGMA journal_mode": [("delete",)],
            "SELECT count(*) FROM layer_styles": [(1,)],
            "SELECT count(*) FROM gpkg_metadata": [(1,)],
            "SELECT DISTINCT hex(substr(geom, 5, 4)) FROM classes": [("A1860100",)],  # 100,001.
        }.items():
            assert database.execute(check).fetchall() == sound, check


@pytest.mark.parametrize(
    ("line", "theirs"),
    [
        ("finish labels.tif -o land.shp", "land.prj"),
        ("spectra scene.tif --labels labels.tif -o land.sli", "land.hdr"),
    ],
)
def test_a_part_of_an_output_does_not_replace_another_files(files, line, theirs):
    Path(theirs).write_text("of land.img")
    assert f"would replace {theirs}" in refused(line, "--overwrite")


def test_a_shapefile_does_not_replace_the_prj_of_its_input(files):
    run("finish labels.tif -o land.shp")
    rasterio.shutil.copy("labels.tif", "land.asc", driver="AAIGrid")
    assert "would remove land.prj" in refused("finish land.asc -o land.shp --overwrite")


def test_a_file_that_appears_while_a_job_runs_is_not_replaced():
    with (
        pytest.raises(hsiscale.HsiscaleError, match="appeared while"),
        one_output("a.csv", (".csv",), [], Replacing()) as target,
    ):
        Path("a.csv").write_text("mine")
        write_bytes(target, b"ours")
    assert Path("a.csv").read_text() == "mine"


@pytest.mark.skipif(sys.platform == "win32", reason="Windows has no such modes")
@pytest.mark.parametrize(("name", "mode"), [("a.tif", 0o600), ("a.shp", 0o640), ("a.zarr", 0o700)])
def test_a_private_output_stays_private_with_its_side_files(files, name, mode):
    run("finish labels.tif -o", name)
    os.chmod(name, mode)
    with one_output(name, (Path(name).suffix,), [], Replacing(overwrite=True)):
        assert not os.stat(f"{name}.partial").st_mode & 0o007
    run("finish labels.tif --overwrite -o", name)
    assert {path.stat().st_mode & 0o777 for path in Path().glob("a.*")} == {mode}


@pytest.mark.parametrize(
    ("error", "remedy"),
    [
        (PermissionError("Forbidden"), "Forbidden. Get the right"),
        (OSError(errno.EROFS, "Read-only"), "can be written"),
        (OSError(errno.ENOSPC, "No space", "elsewhere"), "at elsewhere. Free some disk space"),
    ],
)
def test_a_failed_write_names_the_cause_that_was_met(error, remedy):
    with pytest.raises(hsiscale.HsiscaleError, match=remedy), writing("map.tif"):
        raise error
