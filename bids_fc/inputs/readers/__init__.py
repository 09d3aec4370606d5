"""One module for each kind of run. Its name is the value of ``--input-type``, and it defines ``READER``."""
