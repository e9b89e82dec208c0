"""Fitted arrays as an xarray Dataset."""

from typing import Any

from hpcqmri.core.arrays import Arrays
from hpcqmri.derivatives.outputs import SPECTRUM
from hpcqmri.estimators.base import Estimator
from hpcqmri.estimators.capabilities import spectrum_axis
from hpcqmri.estimators.status import Status

DataArray = Any  # xarray is optional
XarrayDataset = Any
_Attributes = dict[str, object]


def _attributes(estimator: Estimator) -> dict[str, _Attributes]:
    described: dict[str, _Attributes] = {
        "rmse": {"units": "arbitrary", "long_name": "Root mean square misfit"},
        SPECTRUM.row: {"units": "arbitrary", "long_name": "T2 spectrum"},
        "uni": {"units": "ratio", "long_name": "UNI without its background noise"},
        "status": {
            "units": "code",
            "flag_values": [int(code) for code in Status],
            "flag_meanings": " ".join(code.label for code in Status),
        },
    }
    for quantity in (*estimator.quantities, *estimator.results.derived):
        described[quantity.name] = {"units": quantity.unit, "long_name": quantity.title}
        described[f"sd_{quantity.name}"] = {
            "units": quantity.unit,
            "long_name": f"{quantity.title}: standard deviation",
        }
    return described


def as_dataset(maps: Arrays, template: DataArray, estimator: Estimator) -> XarrayDataset:
    """Return the maps with the dimensions and coordinates of `template`, which is one volume of the signals."""
    import xarray  # whoever has passed its arrays has it

    attributes = _attributes(estimator)
    variables = {}
    for name, values in maps.items():
        dimensions = template.dims
        if name == SPECTRUM.row:
            dimensions = (*dimensions, "t2")
        variables[name] = dimensions, values, attributes.get(name, {})
    dataset = xarray.Dataset(variables, coords=template.coords)
    if SPECTRUM.row in maps:
        return dataset.assign_coords(t2=("t2", spectrum_axis(estimator), {"units": "s"}))
    return dataset
