"""First passage: python scripts/passage.py model=duffing 'of=abs(x)' levels=2. See --help."""

from torchfpk.cli.passage import main

if __name__ == "__main__":
    raise SystemExit(main())
