# No equation: a smooth density from `samples` plain paths.
name: paths
