"""MP2RAGE, whose images have roles: UNI, the two read-outs, and their phases."""
