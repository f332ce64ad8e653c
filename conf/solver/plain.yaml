name: plain
order: 2
integrator: euler
dt: null  # an upper bound; null is the stability limit
form: auto
