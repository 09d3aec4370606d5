"""The papers' simulation designs and other generative models, for the benchmarks and the tests."""
