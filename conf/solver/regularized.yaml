name: regularized
order: 10
integrator: stabilized
dt: null  # an upper bound; null is the stability limit
form: matrix  # or conv: two ways to apply the same stencils
guide: true  # under strong memory, take the score from the paths' linear twins
anchor: true  # pull the solution back if it strays significantly from the paths
