"""Fitted arrays as an xarray Dataset."""

from typing import Any

from hpcqmri.derivatives.outputs import SPECTRUM
from hpcqmri.estimators.base import Estimator
from hpcqmri.estimators.capabilities import spectrum_axis
from hpcqmri.estimators.status import Status


def _attributes(estimator: Estimator) -> dict[str, dict[str, Any]]:
    described: dict[str, dict[str, Any]] = {
        "rmse": {"units": "arbitrary", "long_name": "Root mean square misfit"},
        SPECTRUM.row: {"units": "arbitrary", "long_name": "T2 spectrum"},
        "uni": {"units": "ratio", "long_name": "UNI without its background noise"},
        "status": {
            "units": "code",
            "flag_values": [int(code) for code in Status],
            "flag_meanings": " ".join(code.label for code in Status),
        },
    }
    for own in (*estimator.quantities, *estimator.results.derived):
        described[own.name] = {"units": own.unit, "long_name": own.title}
        described[f"sd_{own.name}"] = {"units": own.unit, "long_name": f"{own.title}: standard deviation"}
    return described


def as_dataset(maps: dict[str, Any], template: Any, estimator: Estimator) -> Any:
    """Return the maps with the dimensions and coordinates of `template`, which is one volume of the signals."""
    import xarray  # whoever has passed its arrays has it

    attributes = _attributes(estimator)
    variables = {
        name: ((*template.dims, "t2") if name == SPECTRUM.row else template.dims, values, attributes.get(name, {}))
        for name, values in maps.items()
    }
    dataset = xarray.Dataset(variables, coords=template.coords)
    if SPECTRUM.row in maps:
        return dataset.assign_coords(t2=("t2", spectrum_axis(estimator), {"units": "s"}))
    return dataset
