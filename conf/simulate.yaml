defaults:
  - _self_
  - model: vanderpol
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

model_file: null  # your own model; replaces `model`
samples: 1000
times: null  # null is 0, the snapshots and the steps between them
tangents: false
seed: 0
paths:
  dt: null  # null is cut until its measured bias is small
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
  output_subdir: null  # paths.nc holds the configuration
  job:
    name: torchfpk-simulate
    chdir: false
  callbacks:
    sweep:
      _target_: torchfpk.cli.sweep.SweepStart
  help:
    app_name: torchfpk-simulate
    template: |
      torchfpk-simulate: independent sample paths, with their noise and their tangents.

      Usage: torchfpk-simulate model=duffing samples=1000 [KEY=VALUE ...]

      == Models ==
      $APP_CONFIG_GROUPS
      == Overrides ==
      model=duffing  model_file=PATH   the system, and any override of it that torchfpk takes
      samples=1e4                      the number of paths (default: 1000)
      'times=[0.5,1,30]'               any times (default: 0, the snapshots and the steps)
      tangents=true                    keep the memory tangent D too
      paths.dt=0.01                    the longest step (default: from its measured bias)
      seed=1  dtype=float64  device=cuda:0  plots=false
      hydra.run.dir=DIR                the run's folder (default: a new one under outputs/)
      overwrite=true                   replace a result that is already there
