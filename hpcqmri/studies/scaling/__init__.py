"""The scaling study: how grid search, least squares and PERK grow in time, memory and error."""
