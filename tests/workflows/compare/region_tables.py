"""A regions.tsv with chosen means."""

import numpy as np


def region_rows(means, method="lsq", region=1, name="white", sessions=("1", "2"), entities=""):
    """A row for each of the means (subjects, 2)."""
    return [
        {
            "participant_id": f"sub-{subject}",
            "series": f"sub-{subject}_ses-{session}{entities}",
            "atlas": "labels",
            "region": region,
            "name": name,
            "map": "T1map",
            "parameter": "t1",
            "unit": "s",
            "mean": "n/a" if np.isnan(mean) else float(mean),
            "method": method,
        }
        for subject, own in enumerate(means, 1)
        for session, mean in zip(sessions, own, strict=True)
    ]


def write_regions(folder, rows):
    folder.mkdir(exist_ok=True)
    lines = [rows[0], *(row.values() for row in rows)]
    (folder / "regions.tsv").write_text("".join("\t".join(map(str, line)) + "\n" for line in lines))
