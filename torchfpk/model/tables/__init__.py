"""Functions that are given by their values: the signals of a model, and measured spectra."""
