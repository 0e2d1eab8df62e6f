"""The cases that the tests and the benchmarks share. They import from neither."""
