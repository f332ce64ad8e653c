defaults:
  - _self_
  - model: vanderpol
  - estimator: dlm
  - solver: regularized
  - reference: none
  - experiment: null
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

model_file: null  # your own model; replaces `model`
grid:
  points: null  # nodes per axis; null keeps the model's
samples: 2000
seed: 0
replicates: 1
audit: true  # measure the run's error against independent plain paths
tolerance: null  # work until the L1 error is at most this
tail: null  # work until exceedance probabilities are right down to this
sensitivities: null  # parameters with respect to which derivatives are wanted
stationary: false  # one snapshot, once the start is forgotten
paths:
  dt: null  # null is chosen from the model
  balanced: true
  shorten: true
device: auto
dtype: float32
backend: auto  # or torch, or numba: the form of the hot loops

plots: true
animation: false
overwrite: false

hydra:
  run:
    dir: outputs/${now:%Y-%m-%d}/${now:%H-%M-%S-%f}
  sweep:
    dir: multirun/${now:%Y-%m-%d}/${now:%H-%M-%S-%f}
  output_subdir: null  # result.nc holds the configuration
  job:
    name: torchfpk
    chdir: false
  callbacks:
    sweep:
      _target_: torchfpk.cli.sweep.SweepStart
  help:
    app_name: torchfpk
    template: |
      torchfpk: the transient joint density of a system driven by Gaussian noise.

      Usage: torchfpk [KEY=VALUE ...] [--multirun]

      == Models and other choices ==
      $APP_CONFIG_GROUPS
      == Common overrides ==
      model=duffing             a bundled model (default: vanderpol)
      model_file=PATH           your own model, as a YAML file
      model.hurst=0.7           any field of the model, from a file too
      model.params.eta=1.5
      'model.snapshots=[1,2]'
      estimator=neural          how the coefficients are estimated (default: dlm)
      +estimator.network._target_=my_package.MyNet    with estimator=neural: your own network
      +estimator.regressor._target_=sklearn.svm.SVR   with estimator=regressor: your own regressor
      experiment=torch          the method in torch operations alone
      solver=plain              the equation with no regularisation (default: regularized)
      solver=paths              no equation: a smooth density from plain paths
      tolerance=0.01            work until the L1 error is at most this
      tail=1e-8                 work until the tails are right down to this probability
      'sensitivities=[eta]'     derivatives with respect to some of the model's params
      stationary=true           the law once the start is forgotten, in place of the snapshots
      audit=false               do not measure the run's error
      samples=20000             paths behind the coefficients (default: 2000)
      grid.points=121           nodes per axis, or '[81,61]' (default: the model's)
      reference=montecarlo      compare with an independent answer; see reference.samples
      replicates=5              error bands from independent sets of paths
      seed=1  dtype=float64  device=cuda:0
      plots=false               no figures and no report
      animation=true            a GIF of the density
      hydra.run.dir=DIR         the run's folder (default: a new one under outputs/)
      overwrite=true            replace a result that is already there

      --cfg job                 print every setting and stop
      --multirun seed=0,1,2     a sweep; torchfpk-gather DIR makes a table of it
      --hydra-help              Hydra's own options
