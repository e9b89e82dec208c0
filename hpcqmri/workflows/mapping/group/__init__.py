"""The cohort in each template's space: its array, and the mean, sd and count of each map."""
