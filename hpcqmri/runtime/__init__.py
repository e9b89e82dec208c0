"""Tasks, and the back ends that run them. Nothing here knows of physics or of images."""
