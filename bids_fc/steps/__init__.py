"""The plain functions that the Nipype nodes call, and the checks that come before them.

Each step joins the other packages: it reads, has something computed, and has the result written.
"""
