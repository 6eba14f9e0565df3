"""From a frame and formulas to checked, named columns. Only this folder knows patsy."""
