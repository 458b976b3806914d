"""From a STAC search to a map: python examples/stac_classify.py

It needs `pip install odc-stac geopandas`, and no network: it first writes a small catalogue of
Indian Pines. With a STAC API, the search would be:

    client = pystac_client.Client.open(URL)
    items = client.search(collections=[NAME], bbox=BOX, datetime="2024-06").item_collection()
"""

from datetime import UTC, datetime
from pathlib import Path

import geopandas
import numpy as np
import odc.stac
import pystac
import rasterio
import rasterio.warp
import shapely
from pystac.extensions.projection import ProjectionExtension
from tensorly.datasets import load_indian_pines

import hsiscale

BANDS = {"blue": 8, "green": 15, "red": 27, "rededge": 35, "nir": 48, "swir16": 120, "swir22": 172}
CLASSES = {2: "corn", 6: "grass", 11: "soybean", 14: "woods"}
CRS = "EPSG:32616"
TRANSFORM = rasterio.Affine(20, 0, 500_000, 0, -20, 4_480_000)  # Nominal.


def main() -> None:
    pines = load_indian_pines()
    truth, _ = pines.ticks
    catalogue = write_catalogue(Path("catalogue"), pines.tensor.astype(np.uint16))
    plots = field_plots(truth)

    everything = pystac.Catalog.from_file(catalogue).get_items(recursive=True)
    items = [item for item in everything if item.properties["eo:cloud_cover"] < 10]

    # A lazy Dataset, with a variable for each band. Both tiles are of one day, so they are joined.
    dataset = odc.stac.load(
        items, bands=list(BANDS), groupby="solar_day", dtype="uint16", nodata=0, chunks={}
    ).squeeze("time")

    labels = hsiscale.open_labels(plots, like=dataset, field="class")
    model = hsiscale.Rank1FNN().fit(dataset, labels)
    hsiscale.write_map(model.predict(dataset), "stac-map.tif", overwrite=True)
    print(f"Wrote stac-map.tif from {len(items)} items")


def write_catalogue(folder: Path, pixels: np.ndarray) -> Path:
    """Write two tiles of a (y, x, band) scene and a cloudy one, and return the catalogue's path."""
    folder.mkdir(exist_ok=True)
    half = len(pixels) // 2
    catalogue = pystac.Catalog("pines", "Indian Pines in seven bands")
    catalogue.add_item(write_item(folder, "cloudy", np.full_like(pixels, 9000), top=0, clouds=100))
    catalogue.add_item(write_item(folder, "north", pixels[:half], top=0, clouds=0))
    catalogue.add_item(write_item(folder, "south", pixels[half:], top=half, clouds=0))
    catalogue.normalize_and_save(str(folder), pystac.CatalogType.SELF_CONTAINED)
    return folder / "catalog.json"


def write_item(folder: Path, name: str, pixels: np.ndarray, top: int, clouds: int) -> pystac.Item:
    """Write a GeoTIFF of each band, and return the item that lists them."""
    height, width, _ = pixels.shape
    transform = TRANSFORM @ rasterio.Affine.translation(0, top)
    bounds = rasterio.transform.array_bounds(height, width, transform)
    box = rasterio.warp.transform_bounds(CRS, "EPSG:4326", *bounds)
    item = pystac.Item(
        name,
        geometry=shapely.geometry.mapping(shapely.box(*box)),
        bbox=list(box),
        datetime=datetime(1992, 6, 12, 17, tzinfo=UTC),
        properties={"eo:cloud_cover": clouds},
    )
    projection = ProjectionExtension.ext(item, add_if_missing=True)
    projection.apply(code=CRS, shape=[height, width], transform=list(transform)[:6])
    grid = {"width": width, "height": height, "crs": CRS, "transform": transform}
    for band, index in BANDS.items():
        path = folder.resolve() / f"{name}-{band}.tif"
        with rasterio.open(path, "w", "GTiff", count=1, dtype=pixels.dtype, **grid) as file:
            file.write(pixels[..., index], 1)
        asset = pystac.Asset(str(path), media_type=pystac.MediaType.GEOTIFF, roles=["data"])
        item.add_asset(band, asset)
    return item


def field_plots(truth: np.ndarray) -> geopandas.GeoDataFrame:
    """Return 30 random points in each of four classes, as a field survey might."""
    rng = np.random.default_rng(0)
    rows = []
    for code, name in CLASSES.items():
        for row, col in rng.choice(np.argwhere(truth == code), 30, replace=False):
            place = shapely.Point(TRANSFORM @ (col + 0.5, row + 0.5))
            rows.append({"class": name, "geometry": place})
    return geopandas.GeoDataFrame(rows, crs=CRS)


if __name__ == "__main__":
    main()
