"""The CIR process and the paper's formulas."""
