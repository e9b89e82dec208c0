# `make docs` builds the manual, and fails on a broken link.
site_name: hpcqmri
docs_dir: ../docs
site_dir: ../site
strict: true
use_directory_urls: false
theme:
  name: readthedocs
  highlightjs: false
validation:
  omitted_files: warn
  anchors: warn
  unrecognized_links: warn
markdown_extensions:
  - pymdownx.highlight:
      noclasses: true
  - pymdownx.superfences
nav:
  - index.md
  - Start: [installing.md, tutorial.md, tutorial-dicom.md, tutorial-methods.md, from-other-tools.md]
  - Map: [scans.md, estimators.md, mp2rage-and-mt.md, calibration.md, spoiling.md, preprocessing.md, warnings.md]
  - Run a study: [cohorts.md, anatomy.md, spaces.md, quality.md, reviewing.md, clusters.md, memory.md, outputs.md, comparing.md]
  - Design: [design.md, pulses.md, scaling.md]
  - Reference: [job-file.md, models.md, python.md, validation.md, performance.md, contributing.md, extending.md]
