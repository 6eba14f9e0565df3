"""Blocks of estimating equations, solved in order and stacked for one sandwich."""
