import shutil

import pytest

from tests.warped_study import TEMPLATE, write_cohort


@pytest.fixture(autouse=True)
def _no_templates_of_the_user(monkeypatch, tmp_path):
    monkeypatch.setenv("TEMPLATEFLOW_HOME", str(tmp_path / "templateflow"))


@pytest.fixture
def templateflow(public_data, tmp_path):
    """The template's folder, with the public template in it."""
    return shutil.copytree(public_data / "template-mni", tmp_path / "templateflow" / f"tpl-{TEMPLATE}")


@pytest.fixture(scope="session")
def _three_subjects(tmp_path_factory):
    return write_cohort(tmp_path_factory.mktemp("study") / "raw", [1.0, 1.1, 1.5])


@pytest.fixture
def raw(_three_subjects, tmp_path):
    """Three subjects with sMRIPrep's transforms, whose T1s are 1, 1.1 and 1.5 times the first's."""
    return shutil.copytree(_three_subjects, tmp_path / "raw")
