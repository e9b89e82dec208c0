# From the top of a checkout:  conda env create --file deploy/environment.yml
name: hpcqmri
dependencies:
  - python=3.12
  - pip
  - pip:
      - ..
