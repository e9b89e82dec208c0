import numpy as np

from hpcqmri.preprocessing.base import Volume
from hpcqmri.preprocessing.normalisation import affine_stage
from tests.support import read_tsv, succeeds, tasks_run
from tests.warped_study import TEMPLATE, Image, apply, blank, t1_of, write_anatomy, write_atlas, write_scans

SPACE = f"{TEMPLATE}:res-2"


def dice(first, second):
    return 2 * np.sum(first & second) / (first.sum() + second.sum())


def colin(public_data):
    return (Image.read(public_data / f"head-colin/{name}.nii.gz") for name in ("T1w", "mask"))


def test_a_real_head_is_registered_once_for_all_its_sessions(public_data, templateflow, tmp_path):
    head, mask = colin(public_data)
    raw, out = tmp_path / "raw", tmp_path / "out"
    for session in "12":
        write_scans(raw, f"sub-01_ses-{session}", t1_of(head, mask), mask, blank(2.5, (180, 220, 190)))
    write_anatomy(raw, "sub-01", head, mask, warp=None)
    command = ("bids", raw, out, "participant", "--preset", "vfa-t1")
    result = succeeds(*command, "--output-spaces", SPACE)
    assert "registration" not in result.err
    (kept,) = out.glob(".hpcqmri/warps/sub-01/*.npz")
    made = kept.stat().st_mtime_ns
    assert f'id="space-{TEMPLATE}"' in (out / "sub-01_ses-2.html").read_text()

    template, brain = (Image.read(next(templateflow.glob(f"*_{name}.nii.gz"))) for name in ("T1w", "mask"))
    found = Image.read(out / f"sub-01/ses-2/anat/sub-01_ses-2_space-{TEMPLATE}_res-2_T1map.nii.gz")
    matrix = affine_stage(Volume(head.values * mask.values, head.affine), Volume(*template))
    affine_alone = dice(mask.at(apply(matrix, brain.points)) > 0.5, brain.values > 0)
    warped = dice(np.isfinite(found.values), brain.values > 0)
    print(f"{affine_alone=:.3f} {warped=:.3f}")
    assert warped > max(0.93, affine_alone)

    path, atlas = write_atlas(tmp_path, brain)
    succeeds(*command, "--atlas", path)
    assert "fit" not in tasks_run(out)
    assert kept.stat().st_mtime_ns == made
    rows = [row for row in read_tsv(out / "regions.tsv") if (row["atlas"], row["map"]) == ("Boxes", "T1map")]
    assert len(rows) == 8
    for row in rows:  # the way back agrees with the way there
        assert abs(float(row["median"]) / np.nanmedian(found.values[atlas.values == int(row["region"])]) - 1) < 0.05


def test_a_poor_registration_is_warned_of(public_data, templateflow, tmp_path):
    head, mask = (image._replace(values=image.values[:, ::-1]) for image in colin(public_data))  # a wrong header
    raw, out = tmp_path / "raw", tmp_path / "out"
    write_scans(raw, "sub-01", t1_of(head, mask), mask, blank(4.0, (180, 220, 190)))
    write_anatomy(raw, "sub-01", head, mask, warp=None)
    path, _ = write_atlas(tmp_path, blank(4.0))
    result = succeeds("bids", raw, out, "participant", "--preset", "vfa-t1", "--atlas", path)
    assert f"to the space {TEMPLATE} is poor" in result.err
    assert "is poor" in (out / "sub-01.html").read_text()
    assert "space" in read_tsv(out / "regions.tsv")[0]["flags"].split(",")
