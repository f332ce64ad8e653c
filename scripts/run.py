"""Solve a model: python scripts/run.py model=vanderpol. See --help."""

from torchfpk.cli.run import main

if __name__ == "__main__":
    raise SystemExit(main())
