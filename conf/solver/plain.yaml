name: plain
order: 2
integrator: euler
dt: null  # an upper bound; null is the stability limit
form: matrix  # or conv: two ways to apply the same stencils
