"""Figures and pages, from stored results alone."""

from hpcqmri.engine.mapping import Reports
from hpcqmri.report.cohort import write_cohort_page
from hpcqmri.report.subject import write_subject_page

REPORTS = Reports(write_subject_page, write_cohort_page)
