"""A small object with a T1 of 1 s, written as scanners and converters leave it."""

import nibabel
import numpy as np
import pydicom
from pydicom import uid

from tests.support import noisy, read_map, succeeds, write_json

SHAPE = (20, 20, 6)
AFFINE = np.diag([4.0, 4, 4, 1])
RADIUS = np.hypot(*(np.indices(SHAPE)[:2] - 9.5))
OBJECT = RADIUS < 7
SPGR = {"ScanningSequence": "GR", "RepetitionTime": 0.015, "EchoTime": 0.003}


def ernst(flip, t1=1.0, gain=1.0):
    recovered = np.exp(-0.015 / t1)
    angle = np.radians(flip)
    signal = 2e4 * gain * OBJECT * np.sin(angle) * (1 - recovered) / (1 - recovered * np.cos(angle))
    return noisy(signal, 1.5, seed=round(100 * flip * gain / t1))


def put(path, values, dtype=np.float32, scaling=None, **sidecar):
    path.parent.mkdir(parents=True, exist_ok=True)
    image = nibabel.Nifti1Image(np.asarray(values).astype(dtype), AFFINE)
    if scaling:
        image.header.set_slope_inter(*scaling)
    nibabel.save(image, path)
    if sidecar:
        write_json(path.with_suffix(".json"), sidecar)
    return path


def put_series(folder, number, flip, values=None, **keys):
    values = ernst(flip) if values is None else values
    return put(folder / f"{number}_gre.nii", values, **SPGR | {"SeriesNumber": number, "FlipAngle": flip} | keys)


def put_dicom(folder, number, flip, values=None, change=None, patient="Doe^Jane", **elements):
    """Write a file for each slice, and return them."""
    values = ernst(flip) if values is None else values
    folder.mkdir(parents=True, exist_ok=True)
    image = pydicom.Dataset()
    image.SOPClassUID = uid.MRImageStorage
    image.Modality = "MR"
    image.Manufacturer = "SIEMENS"
    image.PatientName = patient
    image.PatientID = "7654321"
    image.PatientBirthDate = "19700304"
    image.StudyDate = "20210506"
    image.StudyTime = "090000"
    image.StudyInstanceUID = uid.generate_uid(entropy_srcs=[patient])
    image.SeriesInstanceUID = uid.generate_uid(entropy_srcs=[patient, str(number)])
    image.SeriesNumber = number
    image.ProtocolName = "vfa"
    image.ImageType = ["ORIGINAL", "PRIMARY", "M", "ND"]
    image.ScanningSequence = "GR"
    image.SequenceVariant = "SP"
    image.MRAcquisitionType = "3D"
    image.RepetitionTime = 15
    image.EchoTime = 3
    image.FlipAngle = flip
    image.PixelSpacing = [4, 4]
    image.SliceThickness = 4
    image.ImageOrientationPatient = [1, 0, 0, 0, 1, 0]
    image.update(elements)
    if change:
        change(image)
    paths = []
    for place, plane in enumerate(values.T.round().astype(np.uint16)):
        image.InstanceNumber = place + 1
        image.ImagePositionPatient = [0, 0, 4 * place]
        image.set_pixel_data(plane, "MONOCHROME2", 12)
        paths.append(folder / f"{patient.replace('^', '_')}.{number}.{place}.IMA")
        image.save_as(paths[-1], enforce_file_format=True)
    return paths


def map_export(folder, preset="vfa-t1", *flags):
    """Run `init --from` on the folder `export`, then `map`, and return all that they said."""
    made = succeeds("init", preset, "--from", folder / "export", "--convert-to", folder / "nifti", *flags)
    (folder / "job.toml").write_text(made.out)
    return made.err + succeeds("map", folder / "job.toml").err


def median(folder, label="T1map"):
    values = read_map(folder / "maps", label)
    return np.nanmedian(values[RADIUS < 5])


def warnings_in(said):
    return [line for line in said.splitlines() if "Warning" in line and "No B1 map" not in line]
