"""The papers' generative models, and a synthetic fMRIPrep dataset."""
