name: regularized
order: 10
integrator: stabilized
dt: null  # an upper bound; null is the stability limit
form: matrix  # or conv: two ways to apply the same stencils
guide: true  # under strong memory, also take the score from Stein's identity
anchor: true  # nudge the solution back if it strays significantly from the paths
