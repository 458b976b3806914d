"""Small files in the layouts of sensors' products, all of one cube with a cloud on its top rows."""

import tarfile
import zipfile
from pathlib import Path

import h5netcdf
import h5py
import numpy as np
import rasterio
import rasterio.shutil

from hsiscale.scenes.formats import open_file
from hsiscale.scenes.reader import ReadOptions
from hsiscale.storage.paths import absolute
from tests.samples import CRS, write_envi, write_tif

PIXELS = np.random.default_rng(0).integers(1, 9000, (5, 8, 11), np.int16)
CENTRES = [450.0, 550.0, 650.0, 850.0, 950.0]
ROWS = np.indices(PIXELS.shape[1:])[0]
CLOUDY = ROWS < 3
ENMAP = "ENMAP01-____L2A-DT01_001"
DESIS = "DESIS-HSI-L2A-DT01_001"
WKT = rasterio.CRS.from_string(CRS).to_wkt()
STRUCTURE = (
    "GROUP=GridStructure\n\t\tXDim=11\n\t\tYDim=8\n\t\tUpperLeftPointMtrs=(400000.00,5800000.00)\n"
    "\t\tLowerRightMtrs=(400330.00,5799760.00)\n\t\tProjection=HE5_GCTP_UTM\n\t\tZoneCode=33\n"
)


def opened(path, *variables, **options):
    return open_file(absolute(path), ReadOptions(variables, **options))


def pixels_of(scene):
    return scene.reader(scene.grid.window, scene.all_bands)


def flagged(scene):
    return np.any([pixels_of(flags)[0] for flags in scene.clouds()], axis=0)


def row(number):
    return np.equal(ROWS, number).astype("u1")


def dlr_metadata(band, width, gain, offset):
    bands = "".join(
        f"<{band}><wavelengthCenterOfBand>{centre}</wavelengthCenterOfBand><{width}>7</{width}>"
        f"<{gain}>0.0001</{gain}><{offset}>0</{offset}></{band}>"
        for centre in CENTRES
    )
    return f"<root><specific><bandCharacterisation>{bands}</bandCharacterisation></specific></root>"


def enmap(extension="TIF"):
    Path("enmap").mkdir()
    start = f"enmap/{ENMAP}"
    image = f"{start}-SPECTRAL_IMAGE.{extension}"
    if extension == "TIF":
        write_tif(image, PIXELS)
    elif extension == "JP2":
        lossless = {"QUALITY": 100, "REVERSIBLE": "YES"}
        rasterio.shutil.copy(write_tif("source.tif", PIXELS), image, "JP2OpenJPEG", **lossless)
    else:
        write_envi(image, PIXELS, extension.lower())
        Path(image).with_suffix(".hdr").rename(Path(image).with_suffix(".HDR"))
    metadata = dlr_metadata("bandID", "FWHMOfBand", "GainOfBand", "OffsetOfBand")
    Path(f"{start}-METADATA.XML").write_text(metadata)
    for number, part in enumerate(["CLOUD", "CIRRUS", "CLOUDSHADOW", "HAZE", "SNOW"]):
        write_tif(f"{start}-QL_QUALITY_{part}.TIF", row(number) * 3)
    return "enmap"


def desis():
    Path("desis").mkdir()
    start = f"desis/{DESIS}"
    write_tif(f"{start}-SPECTRAL_IMAGE.tif", PIXELS)
    metadata = dlr_metadata("band", "wavelengthWidthOfBand", "gainOfBand", "offsetOfBand")
    Path(f"{start}-METADATA.xml").write_text(metadata)
    quality = np.ones((10, *ROWS.shape), "u1")
    quality[[0, 5, 6]] = row(0), row(1), row(2)
    write_tif(f"{start}-QL_QUALITY-2.tif", quality)
    return "desis"


def tanager(kind="GRIDS", structure=STRUCTURE):
    with h5py.File("x_sr_hdf5.h5", "w") as file:
        fields = file.create_group(f"HDFEOS/{kind}/HYP/Data Fields")
        for name, values in (
            ("surface_reflectance", PIXELS),
            ("surface_reflectance_uncertainty", PIXELS * 0),
        ):
            cube = fields.create_dataset(name, data=values.astype("f4"), compression="gzip")
            cube.attrs.update(
                _FillValue=-9999.0, wavelengths=CENTRES, good_wavelengths=[1, 1, 1, 1, 0]
            )
        fields["beta_cloud_mask"] = row(0) | row(1)
        fields["beta_cirrus_mask"] = row(2)
        fields["sun_zenith"] = ROWS + 30.0
        file["HDFEOS INFORMATION/StructMetadata.0"] = np.bytes_(structure.encode())
    return "x_sr_hdf5.h5"


def aviris(mapping="transverse_mercator", coordinates=True):
    with h5netcdf.File("AV3_RFL_ORT.nc", "w") as file:
        file.dimensions = {"easting": 11, "northing": 8}
        if coordinates:
            file.create_variable("easting", ("easting",), data=400_015 + 30.0 * np.arange(11))
            file.create_variable("northing", ("northing",), data=5_799_985 - 30.0 * np.arange(8))
        place = file.create_variable(mapping, (), "S1")
        place.attrs.update(spatial_ref=WKT, GeoTransform="400000 30 0 5800000 0 -30")
        group = file.create_group("reflectance")
        group.dimensions = {"wavelength": 5}
        group.create_variable("wavelength", ("wavelength",), data=CENTRES)
        group.create_variable("fwhm", ("wavelength",), data=[7.0] * 5)
        dims = ("wavelength", "northing", "easting")
        cube = group.create_variable("reflectance", dims, data=PIXELS, fillvalue=-9999)
        if coordinates:
            cube.attrs["grid_mapping"] = mapping
        file.create_group("water_vapor").create_variable("water_vapor", dims[1:], data=ROWS * 1.0)
    return "AV3_RFL_ORT.nc"


def emit(mask_version="001"):
    mask = np.ones((*ROWS.shape, 8), "f4")
    mask[..., [0, 1, 3, 4]] = np.stack([row(0), row(1), row(2), row(0)], axis=-1)
    layers = ["Cloud flag", "Cirrus flag", "Water flag", "Spacecraft Flag", "Dilated Cloud Flag"]
    layers += ["AOD550", "H2O (g cm-2)", "Aggregate Flag"]
    if mask_version == "002":  # Only its new detector finds the second row.
        mask[..., 1] = 0
        mask = np.dstack([mask, np.ones(ROWS.shape), row(1), np.ones(ROWS.shape)]).astype("f4")
        layers += ["SpecTf-Cloud Probability", "SpecTf-Cloud Flag", "SpecTf-Buffer Distance"]
    radiance = PIXELS.transpose(1, 2, 0).astype("f4")
    contents = {
        "L1B_RAD_001": {"radiance": radiance, "sensor_band_parameters/wavelengths": CENTRES},
        f"L2A_MASK_{mask_version}": {"mask": mask, "sensor_band_parameters/mask_bands": layers},
    }
    Path("emit").mkdir()
    for name, datasets in contents.items():
        with h5py.File(f"emit/EMIT_{name}_20220827T060753_2223904_001.nc", "w") as file:
            file.update(datasets)
            file["location/glt_y"], file["location/glt_x"] = np.indices(ROWS.shape) + 1
            file.attrs.update(geotransform=[400_000, 30, 0, 5_800_000, 0, -30], spatial_ref=WKT)
    return "emit"


def pace():
    with h5netcdf.File("PACE_OCI.L2.SFREFL.nc", "w") as file:
        file.dimensions = {
            "number_of_lines": 8,
            "pixels_per_line": 11,
            "wavelength_3d": 5,
            "all": 7,
        }
        plane = ("number_of_lines", "pixels_per_line")
        bands = file.create_group("sensor_band_parameters")
        bands.create_variable("wavelength", ("all",), data=np.arange(300, 307))
        bands.create_variable("wavelength_3d", ("wavelength_3d",), data=CENTRES)
        data = file.create_group("geophysical_data")
        cube = PIXELS.transpose(1, 2, 0)
        rhos = data.create_variable("rhos", (*plane, "wavelength_3d"), data=cube, fillvalue=-32767)
        rhos.attrs.update(scale_factor=2e-5, add_offset=0.05)
        flags = data.create_variable("l2_flags", plane, data=(2 + 512 * CLOUDY).astype("i4"))
        flags.attrs.update(flag_meanings="ATMFAIL LAND CLDICE", flag_masks=[1, 2, 512])
        file.create_group("navigation_data").create_variable("latitude", plane, data=ROWS * 0.1)
    return "PACE_OCI.L2.SFREFL.nc"


def packed(source, name, compression=zipfile.ZIP_DEFLATED):
    """Put a file or folder in an archive, and move the original out of reach."""
    if name.lower().endswith(".zip"):
        with zipfile.ZipFile(name, "w", compression) as archive:
            for path in [Path(source), *sorted(Path(source).glob("*"))]:
                archive.write(path)
    else:
        with tarfile.open(name, "w:gz" if name.endswith("gz") else "w") as archive:
            archive.add(source, f"./{source}")
    Path(source).replace(f"was_{source}")
    return name
