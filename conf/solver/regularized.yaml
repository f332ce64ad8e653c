name: regularized
order: 12
integrator: rk4
dt: null  # an upper bound; null is the stability limit
form: auto
