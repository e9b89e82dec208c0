import shutil

import pytest

from tests.warped_study import TEMPLATE, blank, made_up_head, t1_of, write_anatomy, write_scans


@pytest.fixture(autouse=True)
def _no_templates_of_the_user(monkeypatch, tmp_path):
    monkeypatch.setenv("TEMPLATEFLOW_HOME", str(tmp_path / "templateflow"))


@pytest.fixture
def templateflow(public_data, tmp_path):
    """The template's folder, with the public template in it."""
    return shutil.copytree(public_data / "template-mni", tmp_path / "templateflow" / f"tpl-{TEMPLATE}")


@pytest.fixture(scope="session")
def _three_subjects(tmp_path_factory):
    root = tmp_path_factory.mktemp("study") / "raw"
    head, mask = made_up_head()
    t1 = t1_of(head, mask)
    for number, factor in ((1, 1.0), (2, 1.1), (3, 1.5)):
        write_scans(root, f"sub-0{number}", t1._replace(values=factor * t1.values), mask, blank(4.0))
        write_anatomy(root, f"sub-0{number}", head, mask, grid=blank(5.0))
    return root


@pytest.fixture
def raw(_three_subjects, tmp_path):
    """Three subjects with sMRIPrep's transforms, whose T1s are 1, 1.1 and 1.5 times the first's."""
    return shutil.copytree(_three_subjects, tmp_path / "raw")
