"""The estimators and their registry. Nothing here knows of files, BIDS or Nipype."""
