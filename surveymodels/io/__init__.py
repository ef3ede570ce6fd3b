"""From files to frames.

``read.py`` tells a file's format and hands it to ``grids/`` (text and Excel), ``labelled/`` (Stata,
SPSS and SAS) or ``parquet.py``. All of them type their columns by the rules in ``values/``.
"""
