"""Sample paths: python scripts/simulate.py model=duffing samples=1000. See --help."""

from torchfpk.cli.simulate import main

if __name__ == "__main__":
    raise SystemExit(main())
