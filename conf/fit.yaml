defaults:
  - _self_
  - model: vanderpol
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

model_file: null  # your own model; replaces `model`
data: null  # a table for each observed state, or a list of such mappings
params: null  # the names to fit
error: null  # each sensor's standard deviation: a number or a parameter
ranges: null  # limits of parameters, besides the model's own
audit: true
seed: 0

plots: true
overwrite: false

hydra:
  run:
    dir: outputs/${now:%Y-%m-%d}/${now:%H-%M-%S-%f}
  sweep:
    dir: multirun/${now:%Y-%m-%d}/${now:%H-%M-%S-%f}
  output_subdir: null  # fit.nc holds the configuration
  job:
    name: torchfpk-fit
    chdir: false
  callbacks:
    sweep:
      _target_: torchfpk.cli.sweep.SweepStart
  help:
    app_name: torchfpk-fit
    template: |
      torchfpk-fit: a model's parameters from measured records, with their intervals.

      Usage: torchfpk-fit model_file=PATH data.x=record.csv 'params=[c,sigma,H]' [KEY=VALUE ...]

      == Models ==
      $APP_CONFIG_GROUPS
      == Overrides ==
      model=duffing  model_file=PATH   the system; its values of the parameters start the search
      data.x=record.csv                the record of the state x: times, and values
      'data.x={file: a.csv, columns: [1, 3]}'   two columns of a wider table
      'data=[{x: a.csv}, {x: b.csv}]'  several records
      'params=[c,sigma,H]'             the parameters to fit; [] fits none
      error.x=0.05  error.x=eps        the sensor's standard deviation, known or to be fitted
      'ranges.c=[0,null]'              limits for a parameter
      audit=false                      simulate no records from the fitted model
      seed=1  plots=false
      hydra.run.dir=DIR                the run's folder (default: a new one under outputs/)
      overwrite=true                   replace a result that is already there
