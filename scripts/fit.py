"""Fit a model: python scripts/fit.py model_file=m.yaml data.x=x.csv 'params=[c]'. See --help."""

from torchfpk.cli.fit import main

if __name__ == "__main__":
    raise SystemExit(main())
