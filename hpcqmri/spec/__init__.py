"""The files that users write, checked and turned into objects."""
