defaults:
  - config
  - _self_

methods: [dlm, neural, spline, kde]  # also: blend
sample_counts: [500, 2000, 8000]
seeds: 5  # how many, counted from `seed`
cache: outputs/references  # where references are kept
reference:  # none: exact for a linear model, and Monte Carlo for any other
  samples: 2000000
  dt: null

hydra:
  job:
    name: torchfpk-compare
  help:
    app_name: torchfpk-compare
    template: |
      torchfpk-compare: the estimators on the same paths, against a reference.

      Usage: torchfpk-compare [KEY=VALUE ...]

      == Models and other choices ==
      $APP_CONFIG_GROUPS
      == Common overrides ==
      model=duffing  model_file=PATH   the system, and any override of it that torchfpk takes
      'methods=[dlm,neural,spline]'    what to compare; also kde and blend (default: all but blend)
      estimator=regressor +estimator.regressor._target_=sklearn.svm.SVR   adds `regressor`
      estimator=neural +estimator.network._target_=my_net.Net             adds `network`
      'sample_counts=[500,2000,8000]'  numbers of paths; samples=2000 asks for just one
      seeds=5                          runs of each
      reference.samples=6e6            Monte Carlo's paths; a linear model's reference is exact
      cache=DIR                        where references are kept (default: outputs/references)
