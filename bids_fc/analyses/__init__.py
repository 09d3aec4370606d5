"""The group level's analyses. Each module that defines ``ANALYSIS`` is one.

They import ``reports.figures`` inside the functions that draw, so that Matplotlib is loaded only for a page.
"""
