name: regularized
order: 10
integrator: stabilized
dt: null  # an upper bound; null is the stability limit
form: matrix  # or conv: two ways to apply the same stencils
anchor: true  # pull the solution back if it strays significantly from the paths
