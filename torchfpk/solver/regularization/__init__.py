"""Everything that stabilises the solver. The stepper beside this folder is the paper's."""
