"""A drift or sigma that is given as a torch callable. Importing these modules imports torch."""
