"""A simulated study with several protocols, sites and groups."""

import json

import nibabel
import numpy as np
import pytest

from hpcqmri.core.presets import preset
from tests.support import read_tsv, refused, succeeds

STUDY = ("--subjects", 4, "--sessions", 1, "--voxel-size", 7, "--workers", 1)


def test_sites_differ_in_protocol_and_groups_in_lesions(tmp_path):
    succeeds("simulate", preset("vfa-t1"), "--out", tmp_path, *STUDY, "--also", "mtsat", "--sites", 2, "--lesions")
    people = [(row["group"], row["site"]) for row in read_tsv(tmp_path / "participants.tsv")]
    assert people == [("A", "site1"), ("B", "site1"), ("A", "site2"), ("B", "site2")]
    for name, times in (("flip-01_VFA", [15, 15, 16.5, 16.5]), ("mt-on_MTS", [28, 28, 30.8, 30.8])):
        sidecars = [json.loads(path.read_text()) for path in sorted(tmp_path.glob(f"sub-*/*/anat/*{name}.json"))]
        assert [1000 * sidecar["RepetitionTimeExcitation"] for sidecar in sidecars] == pytest.approx(times)

    truth = tmp_path / "derivatives/truth"
    masks = sorted(truth.rglob("*lesion_mask.nii.gz"))
    assert [path.name[:6] for path in masks] == ["sub-02", "sub-04"]
    inside = nibabel.load(masks[0]).get_fdata() > 0
    control, patient = (nibabel.load(path).get_fdata() for path in sorted(truth.rglob("*_T1map.nii.gz"))[:2])
    assert patient[inside] == pytest.approx(1.3)
    assert not np.isclose(control, 1.3).any()

    succeeds("simulate", preset("vfa-t1"), "--out", tmp_path, *STUDY)
    assert not [*tmp_path.rglob("*_MTS.*"), *tmp_path.rglob("*lesion_mask*")]


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (("--sites", 2), "give `sessions` too"),
        ((*STUDY, "--also", "vfa-t1"), "would both write *_VFA"),
        ((*STUDY, "--also", "stfr3-perk"), "BIDS has no name for the scans of preset 'stfr3-perk'"),
        ((*STUDY, "--also", "mtsatt"), "there is no preset 'mtsatt'"),
    ],
)
def test_a_study_that_cant_be_written_is_refused(tmp_path, flags, cause):
    assert cause in refused("simulate", preset("vfa-t1"), "--out", tmp_path / "study", *flags)
    assert not (tmp_path / "study").exists()
