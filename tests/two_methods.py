"""A tiny BIDS dataset for two methods, of which one has scans in only one session."""

import numpy as np

from tests.support import ramp, save, write_json

T1, T2 = ramp(0.8, 1.6, 0), 0.04
TR = 0.015


def two_kinds_of_scan(root):
    """Write VFA for three sessions and MEGRE for the first, with a label map for each."""
    recovered = np.exp(-TR / T1)
    for subject, session in (("01", "1"), ("01", "2"), ("02", "1")):
        stem = f"sub-{subject}/ses-{session}/anat/sub-{subject}_ses-{session}"
        save(root / f"derivatives/drawn/{stem}_dseg.nii", np.ones(T1.shape))
        for number, flip in enumerate((3, 20), 1):
            angle = np.radians(flip)
            signal = 1e4 * np.sin(angle) * (1 - recovered) / (1 - recovered * np.cos(angle))
            save(root / f"{stem}_flip-{number}_VFA.nii", signal)
            write_json(root / f"{stem}_flip-{number}_VFA.json", {"FlipAngle": flip, "RepetitionTimeExcitation": TR})
    for number, te in enumerate((0.005, 0.015, 0.025, 0.035), 1):
        stem = f"sub-01/ses-1/anat/sub-01_ses-1_echo-{number}_MEGRE"
        save(root / f"{stem}.nii", np.full(T1.shape, 1e3 * np.exp(-te / T2)))
        write_json(root / f"{stem}.json", {"EchoTime": te, "FlipAngle": 15, "RepetitionTimeExcitation": 0.05})
    return root
