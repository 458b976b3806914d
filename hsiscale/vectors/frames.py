"""GeoDataFrames as features. GeoPandas is never imported: whoever has a frame has done that."""

from collections.abc import Hashable
from typing import TYPE_CHECKING, Protocol, TypeGuard

import numpy as np

from hsiscale.errors import LabelError
from hsiscale.vectors.features import Features

if TYPE_CHECKING:
    import pandas
    import pyproj

NAME = "the GeoDataFrame"


class GeoFrame(Protocol):
    """The part of a `geopandas.GeoDataFrame` that is used."""

    @property
    def crs(self) -> "pyproj.CRS | None": ...
    @property
    def geometry(self) -> "pandas.Series": ...
    @property
    def columns(self) -> "pandas.Index": ...
    @property
    def index(self) -> "pandas.Index": ...
    def __getitem__(self, column: Hashable) -> "pandas.Series": ...


def is_frame(value: object) -> TypeGuard[GeoFrame]:
    """Whether the value is a table of pandas, with geometry or without."""
    return hasattr(type(value), "iterrows")


def features_of_frame(frame: GeoFrame) -> Features:
    """Return the frame's rows. Their ids are its index if that is of integers, or count from 0."""
    if not (hasattr(frame, "crs") and hasattr(frame, "geometry")):
        raise LabelError(
            "The table of labels has no geometry. Make a GeoDataFrame of it, "
            "with geopandas.points_from_xy and a CRS."
        )
    if not frame.columns.is_unique:
        raise LabelError("The GeoDataFrame has two columns of one name. Rename one.")
    columns = {
        str(title): _values(frame[title])
        for title in frame.columns
        if frame[title].dtype.name != "geometry"
    }
    index = np.asarray(frame.index)
    return Features(
        name=NAME,
        geometries=np.array(frame.geometry, object),  # A copy, since geometries get replaced.
        columns=columns,
        crs=frame.crs.to_wkt() if frame.crs else None,
        fids=index if index.dtype.kind in "iu" else np.arange(len(index)),
        crs_is_default=frame.crs == "EPSG:4326",
    )


def _values(column: "pandas.Series") -> list[object]:
    """Return Python's own numbers and texts, with None for each of pandas' missing values."""
    values = [value.item() if isinstance(value, np.generic) else value for value in column.tolist()]
    return [None if absent else value for value, absent in zip(values, column.isna(), strict=True)]
