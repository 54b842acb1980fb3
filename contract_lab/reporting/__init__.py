"""Figures, tables and reports. They read stored results and nothing else."""
