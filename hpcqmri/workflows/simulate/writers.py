"""The sequences whose simulated images have roles, and what writes each as BIDS."""

from hpcqmri.workflows.simulate import mp2rage_files

BIDS_WRITERS = {"mp2rage": mp2rage_files.write_bids}
