"""The explicit finite-difference solver of the memFPK equation."""
