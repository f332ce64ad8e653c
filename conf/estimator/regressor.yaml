# A regressor of your own, with fit and predict.
name: regressor
regressor: null  # +estimator.regressor._target_=sklearn.svm.SVR
rows: 400  # the most in one fit
window: 0.5  # between fits, in the system's time scales; null fits each recorded time
symmetry: true  # use the mirror images of the paths, if the system has that symmetry
