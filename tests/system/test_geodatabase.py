"""A file geodatabase with a domain, which only GDAL's own bindings can write."""

import json
import subprocess

import hsiscale

WRITE = """
from osgeo import gdal, ogr, osr
file = gdal.GetDriverByName("OpenFileGDB").Create("plots.gdb", 0, 0, 0, gdal.GDT_Unknown)
names = {1: "oak", 2: "ash"}
file.AddFieldDomain(ogr.CreateCodedFieldDomain("kinds", "", ogr.OFTInteger, 0, names))
crs = osr.SpatialReference()
crs.ImportFromEPSG(32633)
layer = file.CreateLayer("plots", crs, ogr.wkbPoint)
field = ogr.FieldDefn("cover", ogr.OFTInteger)
field.SetDomainName("kinds")
layer.CreateField(field)
for number in range(4):
    feature = ogr.Feature(layer.GetLayerDefn())
    feature["cover"] = 1 + number % 2
    feature.SetGeometry(ogr.CreateGeometryFromWkt(f"POINT({400100 + 100 * number} 5799000)"))
    layer.CreateFeature(feature)
file = None
"""


def test_a_domain_names_the_codes_of_its_field(farm):
    subprocess.run(["/usr/bin/python3", "-c", WRITE], check=True)
    legend = json.loads(hsiscale.open_labels("plots.gdb", farm.cube).attrs["legend"])
    assert {entry["code"]: entry["name"] for entry in legend} == {1: "oak", 2: "ash"}
