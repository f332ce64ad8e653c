defaults:
  - _self_
  - model: vanderpol
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

model_file: null  # your own model; replaces `model`
of: null  # an expression in the states, the parameters and time
levels: null
unless: null  # a condition; a level counts only if it is reached before that has held
mean_time: false
extrapolate: true  # a long run may follow from the rate in a short one
accuracy: 0.1  # the relative standard error wanted at the last snapshot
max_paths: 100000000
sensitivities: null  # parameters with respect to which derivatives are wanted
seed: 0
paths:
  dt: null  # null is cut until its bias is below half of the accuracy
device: auto
dtype: float32
backend: auto

plots: true
overwrite: false

hydra:
  run:
    dir: outputs/${now:%Y-%m-%d}/${now:%H-%M-%S-%f}
  sweep:
    dir: multirun/${now:%Y-%m-%d}/${now:%H-%M-%S-%f}
  output_subdir: null  # passage.nc holds the configuration
  job:
    name: torchfpk-passage
    chdir: false
  callbacks:
    sweep:
      _target_: torchfpk.cli.sweep.SweepStart
  help:
    app_name: torchfpk-passage
    template: |
      torchfpk-passage: the probability that a quantity has reached a level, however small.

      Usage: torchfpk-passage model=duffing 'of=abs(x)' 'levels=[2,2.2]' [KEY=VALUE ...]

      == Models ==
      $APP_CONFIG_GROUPS
      == Overrides ==
      model=duffing  model_file=PATH   the system, and any override of it that torchfpk takes
      'of=abs(x)'                      an expression in the states, the parameters and t
      'levels=[2,2.2]'                 the levels that it may reach, from below
      "unless='x <= -1'"               count a level only if it is reached before this has held
      mean_time=true                   the mean time to reach each level, however long
      extrapolate=false                simulate a long run to its end
      accuracy=0.05                    relative standard error at the last snapshot (default: 0.1)
      'sensitivities=[eta]'            derivatives with respect to some of the model's params
      max_paths=1e9                    the limit of work (default: 1e8)
      paths.dt=0.01                    the time step (default: from its measured bias)
      seed=1  dtype=float64  device=cuda:0  plots=false
      hydra.run.dir=DIR                the run's folder (default: a new one under outputs/)
      overwrite=true                   replace a result that is already there
