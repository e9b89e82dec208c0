# deploy/create-conda-env uses this, and then runs `hpcqmri compile`.
name: hpcqmri
channels:
  - conda-forge
dependencies:
  - python=3.12
  - pip
  - pip:
      - ..
