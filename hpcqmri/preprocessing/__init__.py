"""What is done to the images before the fit: arrays in, arrays out."""
