"""`fill`, which needs no spectrum: candidate models, their pooling, and calibrated errors."""
