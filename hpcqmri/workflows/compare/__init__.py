"""`hpcqmri compare`: how well runs agree with each other or with a truth, and how well sessions do."""
