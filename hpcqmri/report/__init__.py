"""Figures and pages, from stored results alone."""

from hpcqmri.report.cohort import write_cohort_page
from hpcqmri.report.subject import write_subject_page
from hpcqmri.workflows.mapping.run import Reports

REPORTS = Reports(write_subject_page, write_cohort_page)
