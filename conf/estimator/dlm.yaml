name: dlm
bins: null  # per axis; null is chosen from the number of paths and their spread
radius: 1  # of the smoothing kernel, in bins
