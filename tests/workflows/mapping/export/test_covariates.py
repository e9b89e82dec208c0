"""participants.tsv and sessions.tsv, as people save them."""

import pytest

from hpcqmri.core.remarks import Remarks
from hpcqmri.derivatives.covariates import Covariates
from hpcqmri.io.people_tables import read_people_table


def read(folder, files):
    for name in ("sub-01/ses-01", "sub-01/ses-02", "sub-02/ses-01"):
        (folder / name).mkdir(parents=True)
    for name, text in files.items():
        (folder / name).write_text(text)
    remarks = Remarks()
    return Covariates.of(folder, remarks), " ".join(remarks.warnings)


@pytest.mark.parametrize(
    "text",
    [
        "participant_id\tage\nsub-01\t30\nsub-02\t40\n",
        "Participant_ID,age\r\nsub-01,30\r\nsub-02,40\r\n,\r\n",
        'sep=;\n"age";"Participant ID"\n30;1\n40;2\n',
        "The subject list\t\n\nSubject\tage\nSUB-01\t30\nsub_02\t40",
        "participant_id  age\nsub-01  30\nsub-02  40\n",
    ],
)
def test_every_way_to_save_participants(tmp_path, text):
    found, said = read(tmp_path, {"participants.tsv": text})
    assert (found.participants, said) == ({"sub-01": {"age": "30"}, "sub-02": {"age": "40"}}, "")


@pytest.mark.parametrize(
    ("text", "named"),
    [
        ("participant_id\tage\nsub-01\t30\nsub-O2\t40\n", "match no subject: 'sub-O2'"),
        ("participant_id\tage\nsub-01\t30\nsub-01\t31\n", "different rows for sub-01"),
        ("name\tage\nsub-01\t30\n", "no column participant_id"),
    ],
)
def test_what_cannot_be_used_is_named(tmp_path, text, named):
    assert named in read(tmp_path, {"participants.tsv": text})[1]


@pytest.mark.parametrize(
    "files",
    [
        {"sub-01/sub-01_sessions.tsv": "Session_ID;dose\n1;0\nses-02;5\n"},
        {"sessions.tsv": "participant_id\tsession_id\tdose\nsub-01\t01\t0\nsub-01\t02\t5\nsub-02\t01\t9\n"},
    ],
)
def test_sessions(tmp_path, files):
    found, said = read(tmp_path, files)
    assert (found.of_session("sub-01_ses-02_run-1"), said) == ({"dose": "5"}, "")


def test_a_quoted_cell_may_hold_a_line_break(tmp_path):
    (path := tmp_path / "participants.tsv").write_text('participant_id,notes,age\nsub-01,"moved,\nrescanned",25\n')
    expected = {"participant_id": "sub-01", "notes": "moved, rescanned", "age": "25"}
    assert read_people_table(path, ["participantid"]).rows == [expected]
