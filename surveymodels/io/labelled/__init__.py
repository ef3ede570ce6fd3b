"""Files with value labels: Stata, SPSS and SAS."""
