"""Measure speed, memory or accuracy: python scripts/benchmark.py study=stages"""

from torchfpk.cli.benchmark import main

if __name__ == "__main__":
    raise SystemExit(main())
