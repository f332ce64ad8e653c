"""Compare the estimators: python scripts/compare.py model=duffing"""

from torchfpk.cli.compare import main

if __name__ == "__main__":
    raise SystemExit(main())
