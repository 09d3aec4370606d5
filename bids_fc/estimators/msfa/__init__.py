"""Multi-scale factor analysis of Ting, Ombao and Salleh."""
