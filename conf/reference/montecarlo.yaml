name: montecarlo
samples: 1000000
dt: null
