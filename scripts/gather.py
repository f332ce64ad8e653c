"""Make one table of a sweep's runs: python scripts/gather.py DIR."""

from torchfpk.cli.gather import main

if __name__ == "__main__":
    raise SystemExit(main())
