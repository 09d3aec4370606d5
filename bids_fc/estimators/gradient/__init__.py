"""Gradient synchronization of Chen, Lin, Zhou, Carmichael, Müller and Wang."""
