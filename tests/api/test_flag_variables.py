import numpy as np
import pytest
import xarray as xr

import hsiscale


def test_a_datasets_flags_are_bands_only_when_asked_for():
    dataset = xr.Dataset({name: (("y", "x"), np.ones((4, 5))) for name in ("B02", "SCL", "B08")})
    with pytest.warns(hsiscale.HsiscaleWarning, match="not taken as bands: SCL"):
        assert hsiscale.open_cube(dataset).band_name.values.tolist() == ["B02", "B08"]
    chosen = hsiscale.open_cube(dataset, variable=["SCL", "B02"])
    assert chosen.band_name.values.tolist() == ["SCL", "B02"]
