"""Fractional derivatives and delays, rewritten as hidden linear states."""
