import warnings

import numpy as np
import pytest
import shapely
from hypothesis import given
from hypothesis import strategies as st

import hsiscale
from hsiscale.grid import Window
from hsiscale.vectors.areas import covered_shares
from tests.samples import box, point, refused, run_json, write_vector

corners = st.tuples(st.integers(-10, 90), st.integers(-10, 90))


@given(st.lists(st.lists(corners, min_size=3, max_size=6), min_size=1, max_size=3))
def test_covered_shares_equal_the_areas_of_intersection(outlines):
    polygons = shapely.make_valid([shapely.Polygon(np.array(outline) / 10) for outline in outlines])
    shape = shapely.difference(shapely.union_all(polygons), shapely.box(3.2, 3.3, 4.6, 4.1))
    singles = shapely.get_parts(shapely.get_parts(shape))
    rows, cols = np.mgrid[1:7, 2:8]
    wanted = shapely.area(shapely.intersection(shape, shapely.box(cols, rows, cols + 1, rows + 1)))
    np.testing.assert_allclose(covered_shares(singles, Window(1, 7, 2, 8)), wanted, atol=1e-9)


@pytest.mark.filterwarnings("ignore::hsiscale.HsiscaleWarning")
def test_min_cover_counts_all_the_polygons_of_a_class_and_spares_points(farm):
    shapes = [
        box(0.4, 3, 0, 2),
        box(5, 6, 5, 5.45),
        box(5, 6, 5.55, 6),
        point(9, 9),
        box(7, 8, 7.3, 7.7),
    ]
    write_vector("a.gpkg", shapes, code=[1, 2, 2, 3, 4])
    wanted = np.zeros((60, 72))
    wanted[1:3, 0:2], wanted[5, 5], wanted[9, 9] = 1, 2, 3
    assert np.array_equal(hsiscale.open_labels("a.gpkg", farm.cube, min_cover=0.75), wanted)


def test_only_polygons_finer_than_the_pixels_draw_the_warning(farm):
    write_vector("coarse.gpkg", [box(0.3, 4.4, 0.2, 3.7), box(9.1, 12.2, 9.6, 13)], code=[1, 2])
    with warnings.catch_warnings(action="error", category=hsiscale.HsiscaleWarning):
        hsiscale.open_labels("coarse.gpkg", farm.cube)
    write_vector("fine.gpkg", [box(0.3, 0.6, 0, 9), box(9, 12, 9, 12)], code=[1, 2])
    with pytest.warns(hsiscale.HsiscaleWarning, match="50% of the labelled pixels.*min.cover"):
        hsiscale.open_labels("fine.gpkg", farm.cube)


def test_a_cover_that_nothing_reaches_is_refused(files):
    write_vector("fine.gpkg", [box(0.3, 0.6, 0, 9), box(9.3, 9.6, 9, 12)], code=[1, 2])
    line = "train scene.tif --labels fine.gpkg -o m.npz --min-cover"
    assert "Lower it" in refused(line, 0.5) and "from 0 to 1" in refused(line, 75)


def test_berlins_polygons_are_finer_than_its_pixels(data):
    folder = data / "enmap_berlin"
    line = f"train {next(folder.glob('*.hdr'))} --labels {next(folder.glob('*.shp'))} --field level_2 --preset paper --iterations 1 --overwrite -o m.npz"
    assert any("--min-cover" in warning for warning in run_json(line)["warnings"])
    assert not any(
        "finer" in warning for warning in run_json(line, "--min-cover", 0.75)["warnings"]
    )
