"""One module for each analysis. It offers `headlines`, `results`, `checks` and `methods` of a stored result."""
