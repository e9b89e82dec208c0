import json
import re

import dask.array
import nibabel
import numpy as np
import pytest

import hpcqmri
from tests.support import (
    AFFINE,
    GENERAL_METHODS,
    SHAPE,
    edit,
    images,
    make_job,
    map_bytes,
    mapped,
    ramp,
    read_map,
    read_tsv,
    save,
    succeeds,
    tables,
    write_toml,
)  # fmt: skip

VOXELWISE = [method for method in GENERAL_METHODS if method != "regularized"]


@pytest.mark.parametrize("method", VOXELWISE)
def test_maps_are_identical_for_any_workers_and_chunks(tmp_path, method):
    save(tmp_path / "b1.nii", ramp(0.98, 1.02, 2))
    job = make_job(tmp_path, method, known={"b1": "b1.nii"})
    hpcqmri.run(job, out=tmp_path / "one", workers=1)
    hpcqmri.run(job, out=tmp_path / "many", workers=3, cluster={"chunk_voxels": 37}, work_dir=tmp_path / "scratch")
    assert map_bytes(tmp_path / "one") == map_bytes(tmp_path / "many")
    assert not list(tmp_path.glob("scratch/*/sub-01"))


@pytest.mark.parametrize("method", GENERAL_METHODS)
def test_arrays_give_the_maps_of_a_run(tmp_path, method):
    name, label, scale = ("mwf", "MWFmap", 100) if method == "nnls" else ("t1", "T1map", 1)
    eager = hpcqmri.fit(tables(method), images(method), noise=2)
    lazy = hpcqmri.fit(tables(method), dask.array.from_array(images(method), chunks=(3, 4, 2, -1)), noise=2)
    assert isinstance(lazy[name], dask.array.Array)
    np.testing.assert_array_equal(lazy[name].compute(), eager[name])
    np.testing.assert_allclose(mapped(make_job(tmp_path, method), label), scale * eager[name], rtol=1e-6)


def test_outputs_follow_the_interface(tmp_path):
    image = nibabel.Nifti1Image(images().astype(np.float32), AFFINE)
    image.set_qform(np.diag([2, 2, 3, 1]), code=1)
    nibabel.save(image, tmp_path / "in.nii")
    succeeds("map", make_job(tmp_path, images="in.nii", report=True))
    out, anat = tmp_path / "maps", tmp_path / "maps/sub-01/anat"
    assert {"dataset_description.json", ".bidsignore", "summary.tsv", "index.html", "sub-01.html", "zarr"} < {
        path.name for path in out.iterdir()
    }
    for label, unit in {
        "T1map": "s",
        "desc-sd_T2map": "s",
        "M0map": "arbitrary",
        "param-rmse_map": "arbitrary",
    }.items():
        header = nibabel.load(anat / f"sub-01_{label}.nii.gz").header
        np.testing.assert_array_equal([header.get_qform(), header.get_sform()], [image.get_qform(), image.get_sform()])
        assert json.loads((anat / f"sub-01_{label}.json").read_text())["Units"] == unit
    assert read_tsv(anat / "sub-01_desc-status_dseg.tsv")[1]["name"] == "fitted"


@pytest.mark.parametrize("method", ["perk", "nnls", "src"])
def test_a_sidecar_is_enough_to_make_the_map_again(tmp_path, method):
    save(tmp_path / "b1.nii", ramp(98, 102, 2))
    succeeds("map", make_job(tmp_path, method, noise=None, known={"b1": "b1.nii"}))
    sidecar = json.loads((tmp_path / "maps/sub-01/anat/sub-01_M0map.json").read_text())
    hpcqmri.run(sidecar["hpcqmri"]["job"], out=tmp_path / "again")
    assert map_bytes(tmp_path / "again") == map_bytes(tmp_path / "maps")


def test_a_dry_run_predicts_the_files_and_writes_none(tmp_path):
    job = make_job(tmp_path, "nnls", report=True)
    printed = succeeds("map", job, "--dry-run").out
    assert "Voxels: 280" in printed
    assert not (tmp_path / "maps").exists()
    succeeds("map", job)
    written = sum(path.is_file() for path in (tmp_path / "maps").rglob("*"))
    assert int(re.search(r"Files: (\d+)", printed)[1]) == pytest.approx(written, abs=1)


def test_a_cohort_trains_once_whatever_each_intensity_scale(tmp_path):
    for number, scale in enumerate([1, 275, 1e-3]):
        save(tmp_path / f"s{number}/images.nii", scale * images(shape=(12, 12, 5)))
    succeeds("map", make_job(tmp_path, "perk", images="s{subject}/images.nii", noise=None))
    assert len(list(tmp_path.glob("maps/.hpcqmri/work/prepared/perk-*"))) == 1
    for number in range(3):
        np.testing.assert_allclose(
            read_map(tmp_path / "maps", "T1map", number), ramp(0.7, 1.4, 0, (12, 12, 5)), rtol=0.1
        )


def test_the_summary_has_the_share_at_each_bound(tmp_path):
    job = edit(make_job(tmp_path), "model.priors", t1={"uniform": [0.4, 1.25]})
    assert "status 4" in succeeds("map", job).err
    assert float(read_tsv(tmp_path / "maps/summary.tsv")[0]["share_t1_at_high"]) == 2 / SHAPE[0]


def test_a_label_stays_text_and_inside_the_output(tmp_path):
    succeeds("map", make_job(tmp_path / "in", subject='=../../<b>$(x)"'))
    assert [path.name for path in tmp_path.iterdir()] == ["in"]
    assert (tmp_path / "in/maps/sub-bx/anat/sub-bx_T1map.nii.gz").exists()
    assert read_tsv(tmp_path / "in/maps/summary.tsv")[0]["label"].startswith("'=../../<b>")
    cluster = write_toml(tmp_path / "in/c.toml", {"backend": "slurm-array", "cores": 1, "memory": "1GB"})
    script = succeeds(
        "submit", tmp_path / "in/job.toml", "--cluster", cluster, "--out", tmp_path / "$(x) y", "--dry-run"
    ).out
    assert f"'--out={tmp_path}/$(x) y'" in script
    assert all("$(x)" not in line for line in script.splitlines() if line.startswith("#SBATCH"))
