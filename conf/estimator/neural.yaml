# One network for the conditional means over state and time.
name: neural
blend: false  # keep DLM's means in well-filled bins
symmetry: true  # use the mirror images of the paths, if the system has that symmetry
width: 48
depth: 3
steps: null  # the most training steps; null: from the number of paths and the length of the run
learning_rate: 0.02
network: null  # for your own: +estimator.network._target_=my_package.MyNet
