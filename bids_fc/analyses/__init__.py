"""The group level's analyses. Each is one module that defines ``ANALYSIS``, or one folder if it has options.

A folder has its ``OPTIONS`` in ``options.py``, which is read for ``--help`` and so imports little, and its ``ANALYSIS``
in ``analysis.py``. Charts are imported inside the functions that draw, so that Matplotlib is loaded only for a page.
"""
