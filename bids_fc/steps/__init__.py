"""The plain functions that the Nipype nodes call, and the planning that comes before them.

Each step joins the other packages: it reads, has something computed, and has the result written.
"""
