"""The spatio-spectral mixed-effects model of Kang, Ombao, Linkletter, Long and Badre (2012)."""
