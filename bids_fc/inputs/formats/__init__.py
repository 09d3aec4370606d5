"""File formats: text, tables, NIfTI, CIFTI, GIFTI and annot."""
