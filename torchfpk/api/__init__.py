"""The public functions and classes, which `torchfpk` exports on first use."""
