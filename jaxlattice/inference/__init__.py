"""`Fit`, with its status, summary and diagnostics, and the comparisons and tests of fits."""
