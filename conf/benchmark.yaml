defaults:
  - config
  - _self_

study: stages
seeds: 5  # how many, counted from `seed`
cache: outputs/references  # where references are kept
reference:
  samples: 6000000

hydra:
  job:
    name: benchmark
  help:
    app_name: benchmark
    template: |
      The measurements behind the figures in docs/.

      Usage: python scripts/benchmark.py study=NAME [device=cuda] [model=NAME] [KEY=VALUE ...]

      stages          seconds per stage, beside Monte Carlo
      equal_error     error against wall time, beside plain paths with a spline
      reference_step  the bias of Monte Carlo's step
      limits          how far each hot loop is from the processor's limit
      scaling         ten times the paths, ten times the duration
      memory          peak memory of the largest runs
      states          time and memory of the 20-state frame
      released        beside the last release, from git
      tails           tail=1e-8, beside plain Monte Carlo
      passage         first passage, beside OpenTURNS (needs the bench extra)
      campaign        200 drawn first passages, against exact answers
      deep_passage    first passage down to 1e-9, against right values
      deep_tails      tail=1e-8, against right values
      noises          the cost of each kind of noise
      peers           beside fbm, py-pde, fplanck and diffrax (needs the bench extra)
      simulation      simulate, beside torchsde (needs the bench extra)
      simulation_memory  its peak memory, beside what it returns
      autograd        gradients through simulate, against exact ones
      sensitivities   wrt= of a result, against exact derivatives
      passage_gradient  the gradient of first passage, against closed forms and separate runs
      derivative_cost   the time and memory of all three
      fit_coverage    how often the intervals of fit hold, on four systems
      fit_exact       its likelihood, H and forecast, against dense Gaussian algebra
      fit_published   the Nile and GRIP records, from the folder `cache`
      fit_speed       six parameters on 5000 points, beside a neural solve
      fit_scaling     its time and memory up to 500,000 points
      storms          first passage over hours, against simulated storms
      storm_cost      its cost, beside plain paths
      mean_times      the mean time to escape from a well, against right values
      competing       unless=, against closed forms
      stationary      stationary laws and energies, against closed forms
      stationary_drawn  drawn double wells, some too slow to settle
      past_linear     fractional derivatives and delays, against transfer functions
      past_nonlinear  the same, against paths that keep their whole history
      past_cost       fractional damping beside viscous damping
      audit           the stated error beside the true one, on twenty systems
      convergence     the uncorrected error with 2000 and 50,000 paths, on those
      tolerance       what tolerance= delivers, on those
      estimators      every method of compare, on seven bundled models
      linear          error against exact answers
      refinement      error on finer grids
      coverage        how often the bands hold the reference
      sweep           divergence and negative mass, over models, memory and paths
