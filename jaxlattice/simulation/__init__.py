"""Drawing fields from a spectrum, and the laws of their innovations."""
