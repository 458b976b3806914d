import json
from pathlib import Path

import dask.array as da
import matplotlib.pyplot as plt
import numpy as np
import pyogrio
import pytest
import rasterio
import xarray as xr

import hsiscale
from tests.samples import TRANSFORM, as_cube, run, run_json, write_tif

COLOURS = {1: (255, 0, 0), 2: (0, 255, 0), 3: (0, 0, 255), 4: (0, 0, 0)}
NAMES = ["_first", "$x^$", "c", "d"]
LEGEND = json.dumps(
    [
        {"code": code, "name": name, "color": "#" + bytes(COLOURS[code]).hex()}
        for code, name in zip(COLOURS, NAMES, strict=True)
    ]
)


@pytest.fixture(autouse=True)
def no_figures_left():
    yield
    plt.close("all")


def colour_at(ax, x, y):
    ax.figure.canvas.draw()
    screen = np.asarray(ax.figure.canvas.buffer_rgba())
    across, up = ax.transData.transform((x, y))
    return tuple(screen[len(screen) - 1 - int(up), int(across), :3])


def legend_texts(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


@pytest.mark.parametrize("angle", [0, 30])
def test_a_map_is_drawn_in_its_place_and_its_colours(farm, angle):
    transform = TRANSFORM @ rasterio.Affine.rotation(angle)
    write_tif("map.tif", farm.truth, transform=transform)
    ax = hsiscale.plot_map(hsiscale.open_cube("map.tif").assign_attrs(legend=LEGEND))
    assert legend_texts(ax) == NAMES
    for row, col in [(6, 6), (6, 18), (54, 30), (18, 66)]:
        assert colour_at(ax, *(transform @ (col, row))) == COLOURS[farm.truth[row, col]]


def test_a_bare_array_has_its_first_row_on_top_and_keeps_its_zeros():
    _, given = plt.subplots()
    ax = hsiscale.plot_map(np.array([[0, 0], [7, 7]]), given)
    assert ax is given and ax.yaxis_inverted() and legend_texts(ax) == ["0", "7"]


def test_a_quantity_gets_a_colour_bar_over_most_of_its_values(farm):
    heights = (farm.cube[0] / 7).drop_vars("wavelength")
    (image,) = hsiscale.plot_map(heights).images
    assert image.colorbar and image.get_clim() == pytest.approx(np.percentile(heights, [2, 98]))


@pytest.mark.parametrize("derived", [False, True])
def test_little_of_a_huge_prediction_is_computed(model, farm, derived):
    computed = []

    def chunk(block_id=None):
        computed.append(block_id)
        return np.tile(farm.pixels[:, :50, :50], (1, 10, 10))

    sizes = ((24,), (500,) * 40, (500,) * 40)
    classes = model.predict(as_cube(da.map_blocks(chunk, chunks=sizes, meta=farm.pixels[:0])))
    with pytest.warns(hsiscale.HsiscaleWarning, match="write_map"):
        ax = hsiscale.plot_map(classes.where(classes != 2) if derived else classes)
    shown, checked = 16, 5
    assert len(set(computed)) <= shown + checked and "Part of the map" in ax.get_title()


def test_a_large_file_is_drawn_whole():
    codes = np.ones((1, 3000, 3000), np.uint8)
    codes[:, 2000:] = 3
    hsiscale.write_map(as_cube(codes).assign_attrs(legend=LEGEND), "map.tif")
    for source in ("map.tif", hsiscale.open_cube("map.tif")):
        ax = hsiscale.plot_map(source)
        assert ax.get_xlim() == (400_000, 490_000)
        assert colour_at(ax, 410_000, 5_720_000) == COLOURS[3]


def test_a_sample_is_the_commands(files, farm, model, expected):
    classes = model.predict(farm.cube)
    hsiscale.write_map(classes, "map.tif")
    run("sample map.tif -o command.gpkg --per-class 5 --seed 3")
    table = hsiscale.draw_sample(classes, "python.gpkg", per_class=5, seed=3)
    written = pyogrio.read_dataframe("python.gpkg")
    assert written.equals(pyogrio.read_dataframe("command.gpkg"))
    assert table.x.tolist() == written.geometry.x.tolist() and table.reference.isna().all()
    at_points = classes.sel(x=xr.DataArray(table.x), y=xr.DataArray(table.y))
    assert at_points.values.tolist() == table.map_code.tolist()


def test_places_are_suggested_where_a_scene_is_strange(farm, model):
    cube = farm.cube.copy()
    cube[::2, 20:30, 40:50] += 3000
    classes = model.predict(cube)
    places = hsiscale.suggest_places(classes, dissimilarity=model.dissimilarity(cube), count=1)
    col, row = ~TRANSFORM @ (places.x[0], places.y[0])
    assert 20 < row < 30 and 40 < col < 50
    with pytest.raises(hsiscale.HsiscaleError, match="one of"):
        hsiscale.suggest_places(classes)


def test_a_report_shows_what_it_is_given(farm, model):
    classes = model.predict(farm.cube)
    accuracy = hsiscale.assess(classes, farm.truth)
    hsiscale.write_report("all.html", classes=classes, assessment=accuracy, title="<Farm>")
    page = Path("all.html").read_text()
    for part in (
        "&lt;Farm&gt;",
        "Scene in bands",
        f"{accuracy.overall_accuracy:.1%}",
        "Best bands",
    ):
        assert part in page
    hsiscale.write_report("figures.html", assessment=accuracy)
    assert "<img" not in Path("figures.html").read_text()
    with pytest.raises(hsiscale.HsiscaleError, match="exists"):
        hsiscale.write_report("all.html", model=model)


@pytest.mark.parametrize("path", ["scene.tif", "model.npz"])
def test_a_description_is_the_commands(files, path):
    assert hsiscale.describe(Path(path)) | {"warnings": []} == run_json(f"info {path}")
