"""--set and --session-label, and the refusal that asks for a timing."""

import json
import re
import shlex
import tomllib
from collections import Counter
from pathlib import Path

import numpy as np
import pytest

import hpcqmri
from hpcqmri.core.errors import InputError
from hpcqmri.discovery.bids_app import bids_job
from hpcqmri.discovery.cohort import find_subjects
from hpcqmri.io.images.dicom_headers import DicomSeries
from hpcqmri.spec.cluster import Cluster
from hpcqmri.spec.job import load_job
from hpcqmri.spec.overrides import parse_overrides, with_overrides
from hpcqmri.workflows.mapping.control.submit import Submission
from tests import reference
from tests.support import cli, make_job, map_bytes, preset_tables, ramp, read_map, refused, save, succeeds, write_json

T1 = ramp(0.8, 1.6, 0)
MP2RAGE = {"ti": [0.7, 2.5], "flip": [4, 5], "tr": 5.0, "spacing": [0.007, 0.007], "shots": [44, 88]}
CONVERTED = {"InversionTime": [0.7, 2.5], "FlipAngle": [4, 5], "RepetitionTime": 5, "EchoTime": 0.003}
TIMED = {"RepetitionTimeExcitation": 0.007, "NumberShots": [44, 88]}


def uni(t1, **keys):
    job = preset_tables("mp2rage-t1") | {"scans": [{"sequence": "mp2rage"} | MP2RAGE | keys]}
    first, second = np.moveaxis(hpcqmri.signal(job, t1=t1), -1, 0)
    return first * second / (first**2 + second**2)


def put(root, name, values, **sidecar):
    folder = root.joinpath("raw", *re.findall(r"(?:sub|ses)-[^_]+", name), "anat")
    save(folder / f"{name}.nii", values)
    write_json(folder / f"{name}.json", sidecar)


def put_vfa(root, stem="sub-01", flips=(3, 20), tr=0.015):
    """Its true flips are 3° and 20° at 15 ms, whatever the sidecars say."""
    left = np.exp(-0.015 / T1)
    for number, (angle, flip) in enumerate(zip(np.radians([3, 20]), flips, strict=True), 1):
        signal = 1e4 * np.sin(angle) * (1 - left) / (1 - left * np.cos(angle))
        put(root, f"{stem}_flip-{number}_VFA", signal, FlipAngle=flip, RepetitionTimeExcitation=tr)


def command(root, preset, *flags):
    quick = ("--workers", "1", "--set", "output.report=false")
    return "bids", root / "raw", root / "maps", "participant", "--preset", preset, *quick, *flags


def first_subject(root, preset, *assignments):
    return find_subjects(bids_job(root / "raw", None, preset, (), parse_overrides(assignments))).subjects[0]


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("7.1ms", "7.1ms"),
        ("[44,88]", [44, 88]),
        ("[ 7 ms, '8ms', 0.01 ]", ["7 ms", "8ms", 0.01]),
        ("{uniform=[10ms,2]}", {"uniform": ["10ms", 2]}),
        ("[True,false]", [True, False]),
        ("01", "01"),
        ("2024-01-02", "2024-01-02"),
        ("1#a=b", "1#a=b"),
    ],
)
def test_values_need_no_quotes(text, value):
    assert parse_overrides([f"model.key={text}"])[0].value == value


def test_keys_reach_their_tables_and_the_submitted_copy(tmp_path):
    path = make_job(tmp_path)
    overrides = parse_overrides(["Scans.TR=20ms", "scans.rf_spoiling=50", "input.mask={subject}.nii"])
    job = with_overrides(load_job(path), overrides)
    assert {table["tr"] for table in job.tables.scans} == {"20ms"}
    assert {table["sequence"] for table in job.tables.scans if "rf_spoiling" in table} == {"spgr"}
    assert job.tables.input.mask == str(Path.cwd() / "{subject}.nii")
    submission = Submission(path, job, path, Cluster(), tmp_path, None, None, [], ["2"], overrides)
    assert load_job(tomllib.loads(submission.job_text)).tables == job.tables
    assert "--session-label=2" in submission.script


@pytest.mark.parametrize(
    ("assignment", "cause"),
    [
        ("scans.tr", "give a key, = and a value"),
        ("tr=1", "a table's name"),
        ("scans.flp=3", "Did you mean 'flip'"),
        ("scans.flip=[3,20", "write a list"),
        ("scans.tr=soon", "must be a number of seconds"),
        ("scans.shots=176", "sequence 'spgr' has no such key"),
        ("inptu.mask=a.nii", "Did you mean 'input'"),
        ("model.tissue.name=a", "has no keys"),
        ("output.dir=a", "OUT_DIR"),
    ],
)
def test_mistakes_are_named(tmp_path, assignment, cause):
    put_vfa(tmp_path)
    assert cause in refused(*command(tmp_path, "vfa-t1", "--set", assignment))
    assert not (tmp_path / "maps").exists()


@pytest.mark.parametrize("flips", [(5, 5), (20, 3)])
def test_set_wins_over_the_sidecars_and_its_jobs_repeat_it(tmp_path, flips):
    put_vfa(tmp_path, flips=flips, tr=0.03)
    out = tmp_path / "maps"
    first = succeeds(*command(tmp_path, "vfa-t1", "--set", "scans.tr=15ms", "--set", "scans.flip=[3,20]"))
    np.testing.assert_allclose(read_map(out, "T1map"), T1, rtol=0.01)
    again = succeeds("map", out / "code/map.toml", "--out", tmp_path / "again")
    assert map_bytes(tmp_path / "again") == map_bytes(out)
    stored = json.loads((out / "sub-01/anat/sub-01_T1map.json").read_text())["hpcqmri"]["job"]
    (subject,) = find_subjects(load_job(stored)).subjects
    assert [Path(image).name for image in subject.images] == ["sub-01_flip-1_VFA.nii", "sub-01_flip-2_VFA.nii"]
    for said in (first.err, again.err, "".join(f"Warning: {text}\n" for text in subject.warnings)):
        assert len(re.findall("Warning.*sidecar", said)) == (flips == (20, 3))


def test_other_sessions_are_left_alone(tmp_path):
    for stem in ("sub-01_ses-a", "sub-01_ses-b", "sub-01_ses-c", "sub-02_ses-a"):
        put_vfa(tmp_path, stem)
    assert "3 done" in succeeds(*command(tmp_path, "vfa-t1", "--session-label", "a", "ses-b")).out
    before = map_bytes(tmp_path / "maps")
    flags = "--participant-label", "01", "--session-label", "b", "--overwrite"
    result = succeeds(*command(tmp_path, "vfa-t1", *flags))
    assert "removes the results of sub-01_ses-b." in result.err
    assert "no longer" not in result.err
    assert map_bytes(tmp_path / "maps") == before
    assert "no session 'd' among a, b, c" in refused(*command(tmp_path, "vfa-t1", "--session-label", "d"))
    changed = command(tmp_path, "vfa-t1", "--session-label", "a", "--overwrite", "--set", "scans.tr=16ms")
    assert "would not replace those of sub-01_ses-b" in refused(*changed)


def test_a_cohort_is_asked_once_for_its_timings(tmp_path):
    for label in "123":
        put(tmp_path, f"sub-0{label}_UNIT1", uni(T1), **CONVERTED, SlicesPerSlab=176)
    message = refused(*command(tmp_path, "mp2rage-t1"))
    flags = shlex.split(" ".join(re.findall(r"--set \S+", message)))
    assert flags == ["--set", "scans.spacing=7ms", "--set", "scans.shots=[88,88]"]

    def stepped(t1, shots):
        spins = reference.Spins({"t1": t1, "t2": 0.05, "b1": 1.0})
        first, second = np.real(reference.mp2rage(spins, **MP2RAGE | {"shots": shots, "te": [0], "efficiency": 0.96}))
        return first * second / (first**2 + second**2)

    grid = np.linspace(0.6, 2.4, 19)
    curve = [-stepped(t1, [88, 88]) for t1 in grid]
    costs = [abs(np.interp(-stepped(t1, [44, 88]), curve, grid) / t1 - 1) for t1 in (0.8, 1.2, 1.6, 2.0)]
    assert float(re.findall(r"up to ([\d.]+)%", message)[1]) == pytest.approx(100 * max(costs), abs=0.3)

    put(tmp_path, "sub-01_UNIT1", uni(T1), **CONVERTED | TIMED)
    result = cli(*command(tmp_path, "mp2rage-t1"))
    assert "1 done, 2 failed" in result.out
    assert result.err.count("--set scans.shots") == 1
    assert "The same goes for sub-03" in result.err
    succeeds(*command(tmp_path, "mp2rage-t1", *flags[:2], "--set", "scans.shots=[44,88]", "--overwrite"))
    np.testing.assert_allclose(read_map(tmp_path / "maps", "T1map", "03"), T1, rtol=1e-3)

    put_vfa(tmp_path)
    message = refused(*command(tmp_path, "vfa-t1"))
    assert "from mp2rage-t1, and this is vfa-t1; estimator.method" in message
    assert "--out" not in message


@pytest.mark.parametrize(
    ("keys", "shots"),
    [
        ({"NumberShots": 176, "PartialFourierPE": 0.75}, (44, 88)),
        ({"NumberShots": 176, "SlicePartialFourier": "6/8"}, (44, 88)),
        ({"NumberShots": 120, "SlicePartialFourier": 0.875}, (45, 60)),
        ({"NumberShots": 176, "SlicePartialFourier": 1, "PartialFourierPE": 0.75}, (88, 88)),
        ({"NumberShots": 176, "PartialFourier": 0.75}, (88, 88)),
        ({"NumberShots": 176, "PartialFourier": 0.75, "PartialFourierDirection": "SLICE_SELECT"}, (44, 88)),
        ({"NumberShots": 144, "SlicePartialFourier": 0.75, "SlicesPerSlab": 192}, (48, 96)),
        ({"NumberShots": 1, "SlicePartialFourier": 0.75, "SlicesPerSlab": 176}, (44, 88)),
        ({"RepetitionTimeExcitation": None, "RepetitionTime": 0.007, "RepetitionTimeInversion": 5}, (44, 88)),
    ],
)
def test_every_key_for_the_shots_is_read(tmp_path, keys, shots):
    put(tmp_path, "sub-01_UNIT1", uni(T1), **CONVERTED | TIMED | keys)
    subject = first_subject(tmp_path, "mp2rage-t1")
    (scan,) = subject.estimator.problem.model.scans
    assert (scan.shots, scan.spacing, scan.tr) == (shots, (0.007, 0.007), 5)
    assert not [text for text in subject.warnings if "Shots" in text]


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"NumberShots": 1}, "too few"),
        ({"NumberShots": [1, 1]}, "too few"),
        ({"NumberShots": "many"}, "a number or a pair"),
        ({"NumberShots": 176, "SlicePartialFourier": 75}, "from 0.5 to 1"),
        ({"NumberShots": 144, "SlicePartialFourier": 0.75}, r"36,72.*48,96"),
        ({"RepetitionTimeExcitation": 5}, "scans.spacing=7ms"),
    ],
)
def test_values_that_cannot_serve_are_refused_until_they_are_set(tmp_path, keys, cause):
    put(tmp_path, "sub-01_UNIT1", uni(T1), **CONVERTED | TIMED | keys)
    with pytest.raises(InputError, match=cause):
        first_subject(tmp_path, "mp2rage-t1")
    subject = first_subject(tmp_path, "mp2rage-t1", "scans.shots=[44,88]", "scans.spacing=7ms")
    assert subject.estimator.problem.model.scans[0].shots == (44, 88)


def test_a_stacked_inversion_recovery_has_its_true_tr(tmp_path):
    times = [0.05, 0.4, 1.1, 2.5]
    stack = np.stack([1e3 * abs(1 - 2 * np.exp(-time / T1)) for time in times], axis=-1)
    put(tmp_path, "sub-01_IRT1", stack, InversionTime=times, RepetitionTime=180, RepetitionTimeInversion=2.55)
    assert {scan.tr for scan in first_subject(tmp_path, "irt1").estimator.problem.model.scans} == {2.55}


def test_rounded_slice_positions_are_one_slice():
    positions = Counter({b"0\\0\\0": 2, b"0\\0\\3": 1, b"0.00001\\0\\3.00001": 1, b"0\\0\\6.0": 1, b"0\\0\\6": 1})
    assert DicomSeries(Path(), positions=positions).gap() is None
    assert "files are missing" in DicomSeries(Path(), positions=positions - Counter([b"0\\0\\6"])).gap()
    assert "some are missing" in DicomSeries(Path(), positions=positions + Counter({b"0\\0\\12": 2})).gap()
