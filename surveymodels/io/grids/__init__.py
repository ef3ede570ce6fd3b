"""Files that are a grid of cells: delimited text and workbooks."""
